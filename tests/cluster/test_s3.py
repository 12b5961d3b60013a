"""Stores in a bucket of a moto server on loopback."""

import os
import socket
import sys
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pipeline
from pipeline import InputError, RunError
from pipeline.store.files import files_at
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from tests.pipeline.store_support import assert_same_files, plainly_opened, run, study
from tests.support import sdde, write_study

pytest_plugins = ["tests.pipeline.store_fixtures"]
pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture(autouse=True)
def s3(endpoint, monkeypatch):
    """Every test has it, so no request can go anywhere but to the server on loopback."""
    import boto3

    for name in list(os.environ):
        if name.upper().startswith(("AWS_", "FSSPEC_")) or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
        **dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], os.devnull),
        "BOTO_CONFIG": os.devnull,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    return boto3.Session().client("s3", endpoint_url=endpoint)


@pytest.fixture
def bucket(s3):
    s3.create_bucket(Bucket=(name := uuid.uuid4().hex))
    return name


@pytest.fixture
def out(bucket):
    return f"s3://{bucket}/my runs/[é].zarr"


@pytest.fixture
def download(s3, bucket):
    def contents():
        keys = [x["Key"] for x in s3.list_objects_v2(Bucket=bucket).get("Contents", ())]
        bodies = {key: s3.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys}
        return {key.removeprefix("my runs/[é].zarr/"): body for key, body in bodies.items()}

    return contents


def test_the_commands(undisturbed, tmp_path, out, download, cli):
    command = "run", write_study(tmp_path / "study.toml", study()), "--out", out, "--workers", 1
    assert sdde(*command, "--shard-size", 8, "--part", "1/2").returncode == 0
    assert cli("status", out).out.startswith("12 of 20 trials done")
    result = sdde(*command)
    assert (result.returncode, result.stderr[:18]) == (0, "Resuming: 12 of 20")
    assert_same_files(download(), undisturbed(study()))
    assert sdde("verify", out, "--workers", 1).stdout.startswith("Sound: 20 stored trials")
    assert cli("replay", out, 9) == cli("replay", undisturbed(study()), 9)


def test_extend_open_refuse_and_overwrite(client, undisturbed, out, download):
    table = study(cases=True, lean=True)
    run(client, table, out)
    tree = pipeline.run(table, out + "/", client, trials=35, progress=False)
    expected = undisturbed(table, 35)
    assert_same_files(before := download(), expected)
    for name in ("fast é/state", "slow/summary/state_mean"):
        np.testing.assert_array_equal(tree[name], plainly_opened(expected)[name])
    with pytest.raises(InputError, match="different study"):
        run(None, study(lean=True), out)
    assert download() == before
    files_at(out).write({"slow/notes.txt": b"mine"})
    run(client, study(lean=True), out, overwrite=True)
    after = download()
    assert after.pop("slow/notes.txt") == b"mine"
    assert_same_files(after, undisturbed(study(lean=True)))


def test_damage_is_found_and_repaired(client, undisturbed, out, download, verify):
    run(client, study(lean=True), out)
    files = files_at(out)
    files.write({"state/c.0.0.0.0.0": b"", "done/c.1": b"rubbish"})
    files.delete(["trial_diverged/c.2.0.0"])
    assert verify(out).out.endswith("Found 3 problems. Mend the store with --repair.\n")
    with pytest.raises(RunError, match="is missing"):
        pipeline.open(out)["trial_diverged"].load()
    files.delete(["zarr.json"])
    assert verify(out, "--repair").status == 0
    assert_same_files(download(), undisturbed(study(lean=True)))


def test_parts_start_at_once(client, undisturbed, out, download):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: run(client, study(lean=True), out, 35, part=(i, 4)), range(4)))
    assert Tally(Snapshot.of(out)).covers(35)
    run(client, study(lean=True), out, 35)
    assert_same_files(download(), undisturbed(study(lean=True), 35))


@pytest.mark.parametrize("old", [None, b"old"])
def test_the_server_refuses_the_loser_of_a_race(out, monkeypatch, old):
    files, rival = files_at(out), files_at(out)
    assert old is None or files.swap("key", None, old)

    def overtaken(key):
        content = rival.read(key)
        rival.write({key: b"first"})
        return content

    monkeypatch.setattr(files, "read", overtaken)
    assert not files.swap("key", old, b"second")
    assert rival.read("key") == b"first"


@pytest.fixture
def refusing(monkeypatch):
    """Makes the server refuse the puts whose condition a function picks, and gives those."""
    from moto.s3.exceptions import S3ClientError
    from moto.s3.responses import S3Response

    put, refused = S3Response.put_object, []

    def refuse(status, code, is_refused):
        def choosy_put(response):
            condition = response.headers.get("If-Match") or response.headers.get("If-None-Match")
            if is_refused(condition or ""):
                refused.append(condition)
                error = S3ClientError(code, "refused")
                error.code = status
                raise error
            return put(response)

        monkeypatch.setattr(S3Response, "put_object", choosy_put)
        return refused

    return refuse


@pytest.mark.parametrize("answer", [(501, "NotImplemented"), (412, "PreconditionFailed")])
def test_a_server_without_conditional_puts(client, undisturbed, out, download, refusing, answer):
    refused = refusing(*answer, bool)
    run(client, study(lean=True), out)
    assert {"*"} < set(refused)
    assert_same_files(download(), undisturbed(study(lean=True)))


def test_a_server_that_refuses_quoted_tags_still_guards_a_race(out, refusing, monkeypatch):
    refused = refusing(412, "PreconditionFailed", lambda condition: '"' in condition)
    files, rival = files_at(out), files_at(out)
    files.write({"key": b"old"})
    assert files.swap("key", b"old", b"new")
    assert len(refused) == 1

    def overtaken(key):
        content = rival.read(key)
        if len(refused) == 2:  # just before the put with a bare tag
            rival.write({key: b"first"})
        return content

    monkeypatch.setattr(files, "read", overtaken)
    assert not files.swap("key", b"new", b"second")
    assert rival.read("key") == b"first"


def test_a_server_that_refuses_every_put(client, out, refusing):
    refusing(412, "PreconditionFailed", lambda condition: True)
    with pytest.raises(RunError, match=r"cannot write to s3://.*refused"):
        run(client, study(lean=True), out)


def test_many_marks_take_few_requests(client, s3, bucket, out, monkeypatch):
    import s3fs

    run(client, study(lean=True), out, 110, part=(0, 110), shard_size=1)
    store = Snapshot.of(out)
    for name in (*store.trial_arrays(""), "done"):
        chunks = store.chunks("", name)
        store.files.write(
            dict.fromkeys(map(chunks.key, range(105)), store.files.read(chunks.key(0)))
        )
    requests, call = Counter(), s3fs.S3FileSystem._call_s3

    def counted(system, method, *arguments, **options):
        requests[method] += 1
        return call(system, method, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", counted)
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "40")  # so that each listing takes pages
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 40
    assert Tally(store).done("") == 105
    assert requests["get_object"] == 3  # one mark, and the folder's two documents


def test_a_folder_of_other_files_is_refused(out, download):
    files_at(out).write({"thesis/one.tex": b"years"})
    with pytest.raises(InputError, match="not a store of ours"):
        run(None, study(), out, overwrite=True)
    assert download() == {"thesis/one.tex": b"years"}


def test_clear_errors(cli, out, monkeypatch):
    def refusal(address):
        results = cli("status", address), cli("run", "indivisible", "--out", address)
        assert [result.status for result in results] == [2, 2]
        return results[1].err

    assert "there is no store" in cli("status", out).err
    assert "Create the bucket 'absent'" in refusal("s3://absent/out.zarr")
    assert "Create the bucket 'a b'" in refusal("s3://a b/out.zarr")
    assert "s3://BUCKET/NAME" in refusal("s3://")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "AWS_ACCESS_KEY_ID" in refusal(out)
    monkeypatch.setitem(sys.modules, "s3fs", None)
    assert "pip install s3fs" in refusal(out)


def test_a_server_that_is_down(cli, monkeypatch):
    with socket.socket() as silent:  # bound, so that no other program has the port
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        result = cli("status", "s3://bucket/out.zarr")
    assert result.status == 1
    assert "Check the network and AWS_ENDPOINT_URL" in result.err
