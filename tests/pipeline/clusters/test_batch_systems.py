"""Submitting, querying and cancelling, against stand-ins for each system's commands."""

import os
import subprocess
from types import SimpleNamespace

import fsspec
import pytest

from pipeline.clusters import jobqueue
from pipeline.clusters.batch import WorkerJob, cancel, withheld_variables
from pipeline.clusters.jobqueue import jobqueue_pool
from pipeline.clusters.settings import read_settings
from pipeline.errors import OutOfMemory, RunError
from pipeline.execution.dispatch import results
from pipeline.progress import Progress
from tests.pipeline.clusters.batch_support import MockCommands, cluster_file
from tests.support import ROOT

BANNER = "Balance: 4711 hours\n4712\n2.5\nCOMPLETED (the upgrade)\n"
# The commands that submit, query and cancel, and the answer to a submission.
SITES = {
    "slurm": ("sbatch", "squeue", "scancel", "Submitted batch job 77"),
    "pbs": ("qsub", "qstat", "qdel", "77.head-1.site"),
    "sge": ("qsub", "qstat", "qdel", 'Your job 77 ("sdde-worker") has been submitted'),
    "lsf": ("bsub", "bjobs", "bkill", "Job <77> is submitted to default queue <normal>."),
}
NO_QUEUE = "verification: no suitable queues"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    return MockCommands(tmp_path, monkeypatch)


def new_job(folder, system, **changes):
    settings = read_settings(str(cluster_file(folder, system, **changes)))
    return WorkerJob(settings, "job-1", folder / "orders.json")


def submitted(commands, folder, system, answer=None, **changes):
    commands.answer(SITES[system][0], answer or SITES[system][3])
    job = new_job(folder, system, **changes)
    job.submit()
    return job


@pytest.mark.parametrize(
    ("system", "answer", "expected"),
    [
        *((system, site[3], "77") for system, site in SITES.items() if system != "pbs"),
        ("pbs", SITES["pbs"][3], "77.head-1.site"),
        ("pbs", "77", "77"),
        ("slurm", "77", "77"),
        ("sge", "77", "77"),
    ],
)
def test_a_banner_s_numbers_are_not_the_job_s(commands, tmp_path, system, answer, expected):
    job = submitted(commands, tmp_path, system, f"{BANNER}{answer}\nQuota: 99 GB\n")
    cancel([job])
    assert commands.calls(SITES[system][2]) == [expected]


@pytest.mark.parametrize("answer", ["Submitted batch job 77 on cluster other", "77;other"])
def test_a_job_on_another_slurm_cluster_is_looked_for_there(commands, tmp_path, answer):
    job = submitted(commands, tmp_path, "slurm", answer, job_extra_directives=["--clusters=other"])
    there = "printf 'CLUSTER: other\\nRUNNING (None)\\n'"
    commands.script("squeue", f'[[ "$*" == *"-M other"* ]] && {there} || echo Invalid job id')
    assert (job.state().text, job.state().ended) == ("RUNNING", False)
    cancel([job])
    assert commands.calls("scancel") == ["-M other 77"]


@pytest.mark.parametrize("system", SITES)
@pytest.mark.parametrize("stream", ["out", "err"])
@pytest.mark.parametrize("status", [0, 255])
def test_a_refusal_keeps_its_reason(commands, tmp_path, system, stream, status):
    commands.answer(SITES[system][0], **{stream: "Project 12 has\nno hours left."}, status=status)
    with pytest.raises(RunError, match="a worker job: Project 12 has no hours left"):
        new_job(tmp_path, system).submit()


@pytest.mark.parametrize(
    ("system", "answer", "verdict"),
    [
        ("slurm", "PENDING (Priority)", "lives"),
        ("slurm", "TIMEOUT (TimeLimit)", "ended"),
        ("slurm", "PENDING (PartitionTimeLimit)", "hopeless"),
        ("pbs", "  job_state = Q\n  Variable_List = NOTE=it has finished", "lives"),
        ("pbs", "  job_state = C", "ended"),
        ("pbs", "qstat: Unknown Job Id 77.head", "ended"),
        ("pbs", "  job_state = Q\n  comment = Can Never R\n\tun: too few ncpus", "hopeless"),
        ("pbs", "cannot connect to server", "unknown"),
        ("sge", "job_number:   77\nenv_list:   NOTE=they do not exist", "lives"),
        ("sge", "Following jobs do not exist:\n77", "ended"),
        ("sge", "job_number:   77\nerror reason   1:  can't chdir", "hopeless"),
        ("lsf", "PEND", "lives"),
        ("lsf", "EXIT", "ended"),
        ("lsf", "Job <77> is not found", "ended"),
    ],
)
def test_a_job_s_state_is_read_past_a_banner(commands, tmp_path, system, answer, verdict):
    job = submitted(commands, tmp_path, system)
    commands.answer(SITES[system][1], BANNER + answer)
    state = job.state()
    assert [state.ended, state.hopeless, not state.understood] == [
        verdict == x for x in ("ended", "hopeless", "unknown")
    ]


@pytest.mark.parametrize(
    ("cores", "directives", "hopeless"), [(16, [], True), (2, [], False), (2, ["-l tmp=1G"], False)]
)
def test_an_sge_job_that_waits_is_explained(commands, tmp_path, cores, directives, hopeless):
    """Like SGE 8.1.9, this one finds no slots for any job that asks for a measured value."""
    changes = {"cores": cores, "job_extra_directives": [f"-pe smp {cores}", *directives]}
    job = submitted(commands, tmp_path, "sge", **changes)
    commands.answer("qstat", "job_number:  77")
    commands.answer("qalter", f"Job 77 cannot run in PE smp, which offers 0 slots\n{NO_QUEUE}")
    verification = f"""case $(grep '^#[$]') in
        *smp\\ 16*) echo "Job 78 cannot run in PE smp, which offers 4 slots; {NO_QUEUE}";;
        *mem_free*smp*|*smp*tmp=*) echo "cannot run in PE smp, which offers 0 slots; {NO_QUEUE}";;
        *mem_free*|*tmp=*) echo "cannot run, as it requests unknown resource; {NO_QUEUE}";;
        *) echo "verification: found possible assignment";;
    esac"""
    commands.script("qsub", verification)
    state = job.state()
    assert state.hopeless == hopeless
    assert f"which offers {4 if hopeless else 0} slots" in state.text
    assert set(commands.calls("qsub")[1:]) == {"-w v"}


@pytest.mark.parametrize("system", ["pbs", "sge"])
def test_jobs_get_the_environment_but_qstat_gets_no_secrets(
    commands, tmp_path, monkeypatch, system
):
    monkeypatch.setenv("LD_LIBRARY_PATH", "/modules/lib")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    job = new_job(tmp_path, system)
    commands.script("qsub", 'env >"$0.env"; echo 77')
    job.submit()
    exported = (commands.folder / "qsub.env").read_text()
    assert "LD_LIBRARY_PATH=/modules/lib" in exported and "dummy" not in exported
    assert any(line.startswith("#") and line.endswith(" -V") for line in job.script.splitlines())
    settings = read_settings(str(tmp_path / "cluster.toml"))
    assert withheld_variables(settings)["AWS_SECRET_ACCESS_KEY"] == "dummy"


@pytest.mark.parametrize(
    ("name", "value", "is_secret"),
    [
        ("AZURE_STORAGE_CONNECTION_STRING", "dummy", True),
        ("FSSPEC_S3", '{"anon": false}', True),
        ("FSSPEC_ABFS_CREDENTIAL", "dummy", True),
        ("GOOGLE_APPLICATION_CREDENTIALS", "dummy", True),
        ("MY_APIKEY", "dummy", True),
        ("MY_DATABASE", "postgres://user:dummy@127.0.0.1/db", True),
        ("MY_SETTINGS", "Name=a;AccountKey=dummy", True),
        ("MY_SIGNED_LINK", "https://127.0.0.1/a?sv=1&sig=dummy", True),
        ("MY_PEM", "-----BEGIN PRIVATE KEY-----", True),
        ("MY_SERVER", "http://127.0.0.1:80/a@b", False),
        ("MODULEPATH", "/modules/turnkey:/modules/core", False),
        ("BASH_FUNC_module%%", "() { local key=1; }", False),
        ("SGE_ROOT", "/sge", False),
    ],
)
def test_a_secret_is_known_by_its_name_or_its_value(tmp_path, monkeypatch, name, value, is_secret):
    monkeypatch.setenv(name, value)
    settings = read_settings(str(cluster_file(tmp_path, "pbs")))
    assert (name in withheld_variables(settings)) == is_secret


@pytest.mark.slow
def test_a_job_s_workers_get_the_secrets_that_qsub_did_not(commands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
    monkeypatch.setenv("FSSPEC_S3_KEY", "unreal")
    commands.script("qsub", 'job=$(cat "$1"); JOB_ID=77 bash -c "$job" &>/dev/null & echo 77')
    commands.answer("qstat", "job_number:  77")
    file = cluster_file(tmp_path, "sge", cores=1, max_jobs=1, interface="lo")
    with jobqueue_pool(read_settings(str(file)), Progress(False)) as pool:
        [(_, value)] = results(pool, os.getenv, [("AWS_SECRET_ACCESS_KEY",)])
        [(_, options)] = results(pool, lambda: fsspec.config.conf["s3"], [()])
    assert (value, options) == ("dummy", {"key": "unreal"})
    assert not list(tmp_path.glob("sdde-workers-*"))


@pytest.mark.parametrize(
    ("scheduler", "directives", "expected"),
    [
        ("torque", [], ["nodes=1:ppn=2,mem=2048mb"]),
        ("pbs", ["-l nodes=1:ppn=2:fast"], ["mem=2048mb", "nodes=1:ppn=2:fast"]),
        ("torque", ["-l nodes=1:ppn=2,mem=3gb"], ["nodes=1:ppn=2,mem=3gb"]),
        ("pbs", ["-l select=1:ncpus=2:model=x"], ["select=1:ncpus=2:model=x"]),
    ],
)
def test_torque_s_and_pbs_pro_s_requests_never_mix(tmp_path, scheduler, directives, expected):
    script = new_job(tmp_path, "pbs", scheduler=scheduler, job_extra_directives=directives).script
    requests = [x.removeprefix("#PBS -l ") for x in script.splitlines() if x.startswith("#PBS -l")]
    assert [x for x in requests if "walltime" not in x] == expected


@pytest.mark.parametrize(
    ("system", "variable"),
    {"slurm": "SLURM_JOB_ID", "pbs": "PBS_JOBID", "sge": "JOB_ID", "lsf": "LSB_JOBID"}.items(),
)
def test_a_log_is_named_by_the_job_s_id(commands, tmp_path, system, variable):
    job = submitted(commands, tmp_path, system, python="echo")
    subprocess.run(["bash", "-c", job.script], env=os.environ | {variable: job.id}, check=True)
    assert job.log == tmp_path / f"{job.id}.log"
    assert "worker_group" in job.log.read_text()


@pytest.mark.parametrize(
    ("task", "array", "more", "part"),
    [
        (3, [1, 2, 3, 4], {}, "3/4"),
        (0, range(16), {}, "0/16"),
        (3, [3], {}, "3/4"),
        (1, [1], {}, "1/4"),
        (4, [2, 4], {}, "4/4"),
        (9, [9], {"SDDE_PARTS": "16"}, "9/16"),
        (9, [9], {}, None),
    ],
)
def test_a_task_of_the_array_can_be_submitted_again(commands, task, array, more, part):
    commands.answer("sdde")
    numbers = {"ID": task, "COUNT": len(array), "MIN": min(array), "MAX": max(array)}
    variables = os.environ | more | {f"SLURM_ARRAY_TASK_{k}": str(v) for k, v in numbers.items()}
    command = ["bash", ROOT / "cluster/array.sbatch", "study.toml"]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert commands.calls("sdde") == ([f"run study.toml --part {part}"] if part else [])
    assert ("Set SDDE_PARTS" in done.stderr) == (done.returncode == 2) == (not part)


@pytest.fixture
def queue(commands, tmp_path, monkeypatch):
    """A supply of Slurm jobs. Each look at it takes ten minutes."""
    scheduler = SimpleNamespace(workers=[], advances=[], clock=10**9)
    scheduler.get_events = lambda topic: scheduler.advances
    monkeypatch.setattr(jobqueue, "time", SimpleNamespace(monotonic=lambda: scheduler.clock))
    commands.answer("sbatch", SITES["slurm"][3])
    settings = read_settings(str(cluster_file(tmp_path, max_jobs=1)))
    job = new_job(tmp_path, "slurm")
    supply = jobqueue.JobSupply(scheduler, settings, lambda: job, lambda: None, Progress(False))

    def look(times=1):
        for _ in range(times):
            scheduler.clock += 600
            news = supply.tend(scheduler.workers, unfinished=1, finished=0)
        return news

    return scheduler, look


def test_a_batch_system_that_stops_answering_is_quoted_and_then_given_up(commands, queue):
    _, look = queue
    commands.answer("squeue", err="Unable to contact slurm controller", status=1)
    assert "Unable to contact" in look(3)
    with pytest.raises(RunError, match=r"for an hour.*Unable to contact"):
        look(6)


def test_failing_jobs_are_not_replaced_for_ever_while_some_worker_is_there(commands, queue):
    scheduler, look = queue
    commands.answer("squeue", "FAILED (NonZeroExitCode)")
    scheduler.workers.append(SimpleNamespace(name="other/0", tasks=["task"]))
    look(10)
    assert len(commands.calls("sbatch")) == 3
    scheduler.workers.clear()
    with pytest.raises(RunError, match="3 worker jobs in a row did no work"):
        look()


def test_jobs_whose_task_saves_progress_are_replaced(commands, queue):
    scheduler, look = queue
    commands.answer("squeue", "COMPLETED (None)")
    for moment in range(1, 7):
        scheduler.advances.append((moment, "task"))
        look()
    assert len(commands.calls("sbatch")) == 6


def test_jobs_killed_for_their_memory_say_so(commands, queue, tmp_path):
    commands.answer("squeue", "OUT_OF_MEMORY (None)")
    (tmp_path / "77.log").write_text("Killed\n")
    with pytest.raises(OutOfMemory, match=r"OUT_OF_MEMORY.*77\.log ends:\n  Killed"):
        queue[1](5)
