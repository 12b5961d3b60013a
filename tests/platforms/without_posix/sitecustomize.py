"""With this folder on PYTHONPATH, our packages see only what Python has on Windows.

Every process loads it, workers included. Other libraries keep the POSIX names, because they choose
their code by `sys.platform`. Only forking is taken from all.
"""

import builtins
import os
import signal
from types import ModuleType

OURS = "pipeline", "sddecore"
POSIX_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
# These are lists of what is there, so that a name that nobody thought of is missing.
ON_WINDOWS = {
    os: """
        DirEntry PathLike access altsep chdir chmod close cpu_count curdir devnull dup dup2 environ
        error fdopen fsdecode fsencode fspath fstat fsync ftruncate get_terminal_size getcwd getenv
        getpid getppid isatty kill linesep link listdir lseek lstat makedirs mkdir name open pardir
        path pathsep pipe process_cpu_count read readlink remove rename replace rmdir scandir sep
        stat stat_result strerror symlink times truncate umask unlink urandom utime walk write _exit
        F_OK R_OK W_OK X_OK SEEK_CUR SEEK_END SEEK_SET
        O_APPEND O_CREAT O_EXCL O_RDONLY O_RDWR O_TRUNC O_WRONLY
    """,
    signal: """
        SIGABRT SIGFPE SIGILL SIGINT SIGSEGV SIGTERM SIG_DFL SIG_IGN Signals default_int_handler
        getsignal raise_signal set_wakeup_fd signal strsignal valid_signals
    """,
}


def reduced(module, names):
    """Return a view of the module that has only these names. A test's patches show through it."""

    def look_up(name):
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r} on Windows")
        return getattr(module, name)

    view = ModuleType(module.__name__)
    view.__name__, view.__getattr__ = f"{module.__name__} on Windows", look_up
    return view


VIEWS = {x.__name__: reduced(x, set(names.split())) for x, names in ON_WINDOWS.items()}
usual_import = builtins.__import__


def import_as_on_windows(name, globals=None, locals=None, fromlist=(), level=0):
    importer = getattr((globals or {}).get("__spec__"), "name", "")  # also right under `-m`
    if not level and importer.partition(".")[0] in OURS:
        if name in POSIX_MODULES:
            raise ModuleNotFoundError(f"No module named {name!r} on Windows", name=name)
        if name in VIEWS:
            return VIEWS[name]
    return usual_import(name, globals, locals, fromlist, level)


builtins.__import__ = import_as_on_windows
del os.fork, os.forkpty
