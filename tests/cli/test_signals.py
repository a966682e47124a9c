import subprocess
import sys


def python(code):
    script = f"import ctypes, os, signal, time\nfrom parerg.cli import signals\n{code}"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_each_signal_is_a_request_however_often_it_comes():
    run = python("""
for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
    requested = signals.install()
    before = requested()
    os.kill(os.getpid(), number)
    os.kill(os.getpid(), number)
    print(before, requested())
""")
    assert run.stdout == "False True\n" * 3


def test_the_hard_limit_ends_a_call_that_holds_the_interpreter():
    run = python("""
with signals.hard_limit(time.monotonic() + 0.2, speak=True):
    ctypes.PyDLL(None).sleep(20)
""")
    assert run.returncode == 75
    assert run.stderr.count("stopped at --max-time") == 1


def test_the_hard_limit_ends_with_its_block():
    run = python("""
with signals.hard_limit(time.monotonic() + 0.5, speak=True):
    pass
time.sleep(0.6)
""")
    assert (run.returncode, run.stderr) == (0, "")
