"""Stores in a bucket of a moto server on loopback."""

import asyncio
import contextvars
import itertools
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
from pipeline.store.bucket import S3Files
from pipeline.store.files import TOMBSTONE
from pipeline.store.root import files_at
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from tests.pipeline.store_support import assert_same_files, leased, plainly_opened, run, study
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


def put(out, contents):
    leased(files := files_at(out), lambda: files.write(contents))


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
    put(out, {"slow/notes.txt": b"mine"})
    run(client, study(lean=True), out, overwrite=True)
    after = download()
    assert after.pop("slow/notes.txt") == b"mine"
    assert_same_files(after, undisturbed(study(lean=True)))


def test_damage_is_found_and_repaired(client, undisturbed, out, download, verify):
    run(client, study(lean=True), out)
    files = files_at(out)
    put(out, {"state/c.0.0.0.0.0": b"", "done/c.1": b"rubbish"})
    leased(files, lambda: files.delete(["trial_diverged/c.2.0.0"]))
    assert verify(out).out.endswith("Found 3 problems. Mend the store with --repair.\n")
    with pytest.raises(RunError, match="is missing"):
        pipeline.open(out)["trial_diverged"].load()
    leased(files, lambda: files.delete(["zarr.json"]))
    assert verify(out, "--repair").status == 0
    assert_same_files(download(), undisturbed(study(lean=True)))


def test_parts_start_at_once(client, undisturbed, out, download):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: run(client, study(lean=True), out, 35, part=(i, 4)), range(4)))
    assert Tally(Snapshot.of(out)).covers(35)
    run(client, study(lean=True), out, 35)
    assert_same_files(download(), undisturbed(study(lean=True), 35))


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("change", ["write", "delete"])
def test_a_change_that_is_paused_before_any_request_harms_nothing(
    out, download, monkeypatch, change
):
    """The other run stores the very bytes that the paused one meant to replace or delete."""
    import s3fs

    files, call = files_at(out), s3fs.S3FileSystem._call_s3

    def step():
        if files.read("root") == b"old":
            files.write({"chunk": b"late"}) if change == "write" else files.delete(["chunk"])

    for moment in itertools.count(1):
        put(out, {"root": b"old", "chunk": b"right"})
        requests = []

        async def paused(system, *arguments, moment=moment, requests=requests, **options):
            requests.append(arguments)
            if len(requests) == moment:
                rival = put, out, {"root": b"new", "chunk": b"right"}
                await asyncio.to_thread(contextvars.Context().run, *rival)
            return await call(system, *arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(s3fs.S3FileSystem, "_call_s3", paused)
            leased(files, step)
        if len(requests) < moment:
            break
        assert download() == {"root": b"new", "chunk": b"right"}
    assert moment > 8


@pytest.fixture
def refusing(monkeypatch):
    """Makes the server refuse the requests of one kind that a function picks, and gives those."""
    from moto.s3.exceptions import S3ClientError
    from moto.s3.responses import S3Response

    def refuse(method, status, code, is_refused=lambda headers: True):
        answer, refused = getattr(S3Response, method), []

        def choosy(response, *arguments, **options):
            if is_refused(response.headers):
                refused.append(method)
                error = S3ClientError(code, "refused")
                error.code = status
                raise error
            return answer(response, *arguments, **options)

        monkeypatch.setattr(S3Response, method, choosy)
        return refused

    return refuse


@pytest.mark.parametrize("answer", [None, (501, "NotImplemented"), (412, "PreconditionFailed")])
def test_a_server_without_bulk_deletes_or_conditions(
    client, undisturbed, s3, bucket, out, download, refusing, answer
):
    def has_condition(headers):
        return answer and ("If-Match" in headers or "If-None-Match" in headers)

    refusing("_bucket_response_delete_keys", 400, "MissingContentMD5")
    with pytest.raises(s3.exceptions.ClientError, match="DeleteObjects operation: refused"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "any"}]})
    refusing("put_object", *answer or (0, ""), has_condition)
    refused = refusing("delete_object", *answer or (0, ""), has_condition)
    run(client, study(lean=True), out, 12)
    run(client, study(lean=True), out)
    assert_same_files(download(), undisturbed(study(lean=True)))
    run(client, study(lean=True, seed=4), out, overwrite=True)
    assert_same_files(download(), undisturbed(study(lean=True, seed=4)))
    assert bool(refused) == bool(answer)


def test_an_overwrite_that_is_cut_short_leaves_no_tombstone(
    client, undisturbed, out, download, monkeypatch
):
    run(client, study(lean=True, seed=4), out)
    call = S3Files._call

    def cut_short(files, method, path, **arguments):
        if "IfMatch" in arguments and "/c." in path:
            raise KeyboardInterrupt
        return call(files, method, path, **arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(S3Files, "_call", cut_short)
        run(client, study(lean=True), out, 8, overwrite=True)
    assert any(content.startswith(TOMBSTONE) for content in download().values())
    run(client, study(lean=True), out, 8)
    assert_same_files(download(), undisturbed(study(lean=True), 8))


def test_a_server_that_refuses_every_put(client, out, refusing):
    refusing("put_object", 412, "PreconditionFailed")
    with pytest.raises(RunError, match=r"cannot write to s3://.*refused"):
        run(client, study(lean=True), out)


def test_many_marks_take_few_requests(client, s3, bucket, out, monkeypatch):
    import s3fs

    run(client, study(lean=True), out, 110, part=(0, 110), shard_size=1)
    store = Snapshot.of(out)
    for name in (*store.trial_arrays(""), "done"):
        chunks = store.chunks("", name)
        put(out, dict.fromkeys(map(chunks.key, range(105)), store.files.read(chunks.key(0))))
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
    put(out, {"thesis/one.tex": b"years"})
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
