import subprocess
import sys


def test_many_commands_in_one_process_leave_one_hook_for_its_exit(tmp_path):
    program = (
        "import gc, midimatch_spark.cli as cli\n"
        "gc.freeze = lambda: print('frozen')\n"
        f"for _ in range(3): cli.main(['sql', {str(tmp_path / 'none')!r}, 'select 1'])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "frozen\n"
