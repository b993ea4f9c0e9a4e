"""`argomle submit`, against stand-ins for qsub, sbatch and argomle itself. The scripts run in a real bash."""

import json
import os
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from argomle.cli.submit import submit
from argomle.cluster.presets import PRESETS
from argomle.cluster.script import time_limit_for
from argomle.cluster.stop import GRACE
from argomle.errors import InputError

ROOT = Path(__file__).resolve().parents[2]
AWKWARD = """it's a "b" $HOME $(touch oops) `touch oops` \\ * ; é"""
QSUB = """#!/bin/sh
[ -e "$STAND_IN_FOLDER/refuse" ] && echo "Unknown queue" >&2 && exit 1
printf '%s\\n' "$PWD/$1" >>"$STAND_IN_FOLDER/queue"
echo "$(wc -l <"$STAND_IN_FOLDER/queue").server"
"""
PYTHON = f"""#!/bin/sh
[ "$1" = -m ] && set -- {shlex.quote(str(Path(__file__).with_name("stand_in.py")))} "$@"
exec {shlex.quote(sys.executable)} -IS "$@"
"""
both_schedulers = pytest.mark.parametrize("preset", ["pbs", "slurm"])


class Site:
    """A folder with a configuration, and a queue whose jobs run when `drain` is called."""

    def __init__(self, folder):
        self.folder, self.bin, self.config = folder, folder / "bin", folder / "config.yaml"
        self.bin.mkdir(parents=True)
        for name, text in {"qsub": QSUB, "sbatch": QSUB, "python": PYTHON}.items():
            (self.bin / name).write_text(text)
            (self.bin / name).chmod(0o755)
        self.configure()

    def configure(self, **job):
        job = {"python": str(self.bin / "python")} | job
        self.config.write_text(json.dumps({"input": {"paths": "bin"}, "output": "out", "job": job}))

    def submit(self, options, *more):
        app = typer.Typer()
        app.command()(submit)
        return CliRunner().invoke(app, [str(self.config), *options.split(), *more], catch_exceptions=False)

    def script(self, options, *more):
        return self.submit(f"--dry-run {options}", *more).stdout

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def drain(self, *plan, index=None):
        """Run each job from a spooled copy, in another folder, as a scheduler does. `index` is the first job's."""
        (self.folder / "plan.json").write_text(json.dumps(plan))
        jobs = []
        while len(jobs) < len(queue := self.lines("queue")):
            script = Path(queue[len(jobs)])
            env = dict.fromkeys(["PBS_O_WORKDIR", "SLURM_SUBMIT_DIR"], str(script.parent))
            if index and not jobs:
                env |= dict.fromkeys(["PBS_ARRAY_INDEX", "SLURM_ARRAY_TASK_ID"], str(index))
            command = ["bash", shutil.copy(script, self.folder / "spooled")]
            jobs.append(subprocess.run(command, cwd=self.bin, env=os.environ | env, capture_output=True, text=True))
        return jobs

    @property
    def calls(self):
        return [json.loads(line) for line in self.lines("commands.jsonl")]


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Every test works in a folder whose name would run as code if it were not quoted."""
    site = Site(tmp_path / AWKWARD)
    monkeypatch.chdir(site.folder)
    monkeypatch.setenv("PATH", f"{site.bin}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_FOLDER", str(site.folder))
    monkeypatch.delenv("NCAR_HOST", raising=False)
    monkeypatch.delenv("PBS_ACCOUNT", raising=False)
    return site


def statuses(jobs):
    return [job.returncode for job in jobs]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("cheyenne --nodes 4", ["-q regular", "select=4:ncpus=36:mpiprocs=36:ompthreads=1", 'mpiexec_mpt "$python"']),
        ("derecho --nodes 2", ["-q main", "-A P1", "walltime=12:00:00", "mpiexec -n 256 -ppn 128 "]),
        ("derecho --cores-per-node 32", ["select=1:ncpus=128:mpiprocs=32:", "\nexport PALS_TRANSFER=false"]),
        ("derecho --cores-per-node 4 --queue develop", ["select=1:ncpus=4:mpiprocs=4:"]),
        ("casper --cores-per-node 8", ["-q casper", "select=1:ncpus=8:mpiprocs=8:ompthreads=1:mem=16GB", "mpirun "]),
        ("pbs --nodes 3 --walltime 90m", ["walltime=01:30:00", "mpiexec -n 48 ", "time_limit=5130"]),
        ("pbs --shards 5", ["#PBS -J 1-5", "mpiprocs=1:", "run.workers=16"]),
        ("slurm --nodes 2 --memory-gb 60", ["--nodes=2", "--ntasks-per-node=16", "--mem=60G", "--account=P1", "srun "]),
        ("slurm --shards 5", ["--array=1-5", "--ntasks-per-node=1\n", "--cpus-per-task=16"]),
        ("slurm --set run.time_limit=10m", ["time_limit=600 "]),
        ("slurm --set job.directives=--qos=long", ["\n#SBATCH --qos=long\n"]),
    ],
)
def test_a_dry_run_prints_the_presets_job_and_writes_nothing(site, options, expected):
    script = site.script(f"--account P1 --preset {options}")
    assert [text for text in expected if text not in script] == []
    assert not site.lines("queue") and not (site.folder / "out").exists()


@both_schedulers
def test_an_unfinished_job_resubmits_itself_until_it_is_done(site, preset):
    site.configure(launcher="env", setup=["set -euo pipefail"])
    assert f"Submitted job 1.server ({preset})" in site.submit(f"--preset {preset}").stdout
    assert statuses(site.drain([3, 75], [1, 75], [0, 0])) == [75, 75, 0]
    assert {Path(script).parent for script in site.lines("queue")} == {site.folder / "out" / "jobs"}


@pytest.mark.parametrize(
    ("plan", "setup", "expected", "last_words"),
    [
        ([[1, 75], [0, 75]], [], [75, 75], "no progress"),
        ([[1, 75]] * 9, [], [75, 75, 75], "max_resubmits is used up"),
        ([[1, 1]], [], [1], "failed with exit status 1"),
        ([[1, 143, "2"]], [], [2], "failed with exit status 2"),  # as Cray's launcher reports it
        ([[1, 143, "75"], [1, 143, "0"]], [], [75, 0], ""),
        ([[1, 9, "running"], [0, 0, "running"]], [], [75, 75], "no progress"),  # a rank was lost
        ([], ["touch ill"], [2], "failed with exit status 2"),
        ([[1, 75, "SIGTERM"]], [], [75], "cancelled"),
        ([[1, 143, "SIGTERM"], [1, 0]], ["SECONDS=3599"], [75, 0], ""),  # killed at the end of the wall time
        ([[1, 75, "SIGUSR1"], [1, 0]], [], [75, 0], ""),
        ([[1, 75]], ["touch refuse"], [75], "From a login node, submit"),
    ],
)
def test_a_job_goes_on_only_within_its_bound_after_progress_and_a_clean_stop(site, plan, setup, expected, last_words):
    site.configure(launcher="env", setup=setup)
    site.submit("--preset pbs --max-resubmits 2 --walltime 1h")
    jobs = site.drain(*plan)
    assert statuses(jobs) == expected
    assert last_words in jobs[-1].stderr
    assert not list(site.folder.rglob("*.status"))


def test_stages_run_in_turn_within_what_is_left_of_the_time_limit(site):
    site.configure(launcher="env", setup=["SECONDS=1000"])
    site.submit("--preset pbs --walltime 1h --stage run --stage map --stage trends")
    assert statuses(site.drain([1, 0], [1, 75], [0, 0], [1, 0], [1, 0])) == [75, 0]
    assert [call["command"][0] for call in site.calls] == ["run", "map", "run", "map", "trends"]
    limit = site.calls[0]["command"][-1].removeprefix("run.time_limit=").removesuffix("s")
    assert 1 < int(limit) <= time_limit_for(3600) - 1000


@both_schedulers
def test_an_unfinished_shard_goes_on_alone(site, preset):
    site.submit(f"--preset {preset} --shards 4")
    assert statuses(site.drain([1, 75], [1, 75], [1, 0], index=3)) == [75, 75, 0]
    assert [call["command"][-2:] for call in site.calls] == [["--shard", "3/4"]] * 3
    is_array = ["1-4\n" in Path(script).read_text() for script in site.lines("queue")]
    assert is_array == [True, False, False]


@both_schedulers
def test_paths_names_and_settings_stay_text_through_a_resubmission(site, preset, tmp_path):
    site.configure(launcher="env", setup=["export GREETING=$((6 * 7))"])
    setting = f"mean.path={AWKWARD}\nargomle_round=9 {{{{ name }}}}"
    site.submit(f"--preset {preset}", "--name", AWKWARD, "--account", AWKWARD, "--set", setting)
    assert statuses(site.drain([1, 75], [1, 0])) == [75, 0]
    for call in site.calls:
        assert call["command"][:4] == ["run", str(site.config), "--set", setting]
        assert (call["folder"], call["greeting"]) == (str(site.folder), "42")
    assert not list(tmp_path.rglob("oops"))


def test_a_template_of_ones_own_chooses_the_scheduler_and_resubmits(site):
    site.configure(launcher="env")
    Path("mine.j2").write_text(
        "#!/bin/bash\r\n#PBS -l nodes={{ nodes }}\r\nexport GREETING={{ name }}\r\n{{ body }}\r\n"
    )
    assert "(pbs)" in site.submit("--template mine.j2", "--name", AWKWARD).stdout
    assert statuses(site.drain([1, 75], [1, 0])) == [75, 0]
    assert [call["greeting"] for call in site.calls] == [AWKWARD] * 2


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (b"#!/bin/bash\n{{ waltime }}", "line 2.*Did you mean `walltime`"),
        (b"{% if %}", "line 1"),
        (b"#SBATCH -A {{ account }}", "not set"),
        (b"\xff\xfe", "not UTF-8"),
        (b"", "empty"),
    ],
)
def test_a_faulty_template_is_refused_with_its_fault(site, text, complaint):
    Path("mine.j2").write_bytes(text)
    with pytest.raises(InputError, match=complaint):
        site.submit("--template mine.j2")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--preset derecho", "needs a project"),
        ("--preset derecho --walltime 13h", "allows 12:00:00"),
        ("--preset cheyenne --cores-per-node 40", "has 36 cores"),
        ("--preset casper --nodes 10", "allows 144 cores"),
        ("--preset casper --cores-per-node 64", "has 62 cores"),
        ("--preset summit", "job.preset"),
        ("--walltime 30", "from a minute"),
        ("--stage fetch", "job.stages.*validate"),
        ("--nodes 0", "job.nodes"),
        ("--shards 4 --nodes 2", "cannot use 2 nodes"),
        ("--shards 4 --stage run --stage map", "one stage"),
        ("--set run.backend=dask --set job.launcher=srun", "without MPI"),
        ('--set job.queue="a\\nb"', "one line"),
        ("--template missing.j2", "cannot read"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_it_is_queued(site, options, complaint):
    with pytest.raises(InputError, match=complaint):
        site.submit(options)
    assert not site.lines("queue")


def test_the_schedulers_refusal_is_passed_on(site):
    Path("refuse").touch()
    with pytest.raises(InputError, match=r"qsub refused .*Unknown queue"):
        site.submit("--preset pbs")


def test_the_preset_and_project_come_from_the_machine(site, monkeypatch):
    monkeypatch.setenv("PATH", str(site.bin))
    assert "#SBATCH" in site.script("")
    (site.bin / "sbatch").unlink()
    assert "#PBS" in site.script("")
    (site.bin / "qsub").unlink()
    with pytest.raises(InputError, match="Choose a --preset"):
        site.script("")
    monkeypatch.setenv("NCAR_HOST", "derecho")
    monkeypatch.setenv("PBS_ACCOUNT", "P2")
    assert "#PBS -A P2\n#PBS -q main" in site.script("")
    with pytest.raises(InputError, match="`qsub` is not on PATH"):
        site.submit("")


def test_a_missing_input_and_a_retired_machine_are_warnings(site):
    assert "Cheyenne was retired" in site.submit("--dry-run --preset cheyenne").stderr
    assert "nothing is at" in site.submit("--dry-run --set input.paths=typo.csv").stderr


@pytest.mark.parametrize("walltime", [60, 61, 160, 600, 3600, 43200, 30 * 86400])
def test_the_time_limit_leaves_room_for_tasks_in_flight(walltime):
    assert max(0, walltime - 601) < time_limit_for(walltime) < walltime - GRACE


def test_the_examples_are_what_the_templates_give(monkeypatch):
    monkeypatch.chdir(ROOT)
    examples = runpy.run_path("scripts/make-jobs")["examples"]()
    assert {path.name: path.read_text() for path in Path("jobs").iterdir() if path.name != "monthly.sh"} == examples, (
        "run scripts/make-jobs"
    )


def test_shellcheck_finds_nothing_in_any_script(site):
    shellcheck = shutil.which("shellcheck", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not shellcheck:
        pytest.skip("needs shellcheck")
    for preset in PRESETS:
        Path(f"{preset}.sh").write_text(site.script(f"--preset {preset}"))
    for arguments in (
        [*ROOT.glob("jobs/*")],
        ["--exclude=SC2016,SC1003", *Path().glob("*.sh")],  # notes that the folder's quoted $ and \ stay text
    ):
        result = subprocess.run([shellcheck, *arguments], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
