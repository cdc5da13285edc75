"""Runs between fork and exec, on Linux: `pre_exec.py PARENT SIGNAL IDENTITY COMMAND...`.

It gives up root if asked, has the kernel send SIGNAL when PARENT dies, and becomes COMMAND. It is a script,
and imports nothing of Millpond's, because `preexec_fn` is unsafe in a process that has threads.
"""

import ctypes
import os
import sys

_CLONE_NEWUSER = 0x10000000
_PR_SET_PDEATHSIG, _PR_SET_SECUREBITS, _PR_SET_NO_NEW_PRIVS, _PR_CAP_AMBIENT = 1, 28, 38, 47
_PR_CAP_AMBIENT_RAISE = 2
_SECBIT_NO_SETUID_FIXUP = 1 << 2
_CAPABILITY_VERSION_3 = 0x20080522
_CAP_DAC_OVERRIDE, _CAP_DAC_READ_SEARCH = 1, 2


def _call(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments) != 0:
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


def _prctl(option: int, first: int, second: int = 0) -> None:
    _call("prctl", option, *map(ctypes.c_ulong, (first, second, 0, 0)))


def _enter_namespace(uid: int) -> None:
    """Stay the same user to the file system, but go by another number and lose every capability."""
    maps = {"setgroups": "deny", "uid_map": f"{uid} {os.geteuid()} 1", "gid_map": f"{uid} {os.getegid()} 1"}
    _call("unshare", _CLONE_NEWUSER)
    for name, line in maps.items():
        descriptor = os.open(f"/proc/self/{name}", os.O_WRONLY)
        os.write(descriptor, line.encode())
        os.close(descriptor)


def _switch_user(uid: int) -> None:
    """Become another user, with one capability: the one that passes through closed parent folders."""
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    _call("capget", header, sets)
    # Docker grants only the wider of the two.
    kept = _CAP_DAC_READ_SEARCH if sets[1] & 1 << _CAP_DAC_READ_SEARCH else _CAP_DAC_OVERRIDE
    # Without this bit, access(2) ignores capabilities, and PostgreSQL cannot find its own programs.
    _prctl(_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP)
    os.setgroups([])
    os.setgid(uid)
    os.setuid(uid)
    _call("capset", header, (ctypes.c_uint32 * 6)(1 << kept, 1 << kept, 1 << kept))
    _prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, kept)
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)


def main(parent: str, death_signal: str, identity: str, *command: str) -> None:
    method, _, uid = identity.partition(":")
    try:
        if method == "namespace":
            _enter_namespace(int(uid))
        elif method == "switch":
            _switch_user(int(uid))
        # Last, because a change of user clears it.
        _prctl(_PR_SET_PDEATHSIG, int(death_signal))
        if os.getppid() == int(parent):
            os.execv(command[0], command)
    except OSError as error:
        sys.exit(error.strerror)


if __name__ == "__main__":
    main(*sys.argv[1:])
