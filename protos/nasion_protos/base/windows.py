"""Private files and folders on Windows, which ignores POSIX modes. Empty on other systems.

They are open to the user who made them, to administrators and to the system, and inherit no
rights from the folder above. A folder made directly below C:\\ would otherwise be open to all.
"""

import sys

if sys.platform == "win32":
    import ctypes
    import msvcrt
    import os
    from collections.abc import Iterator
    from contextlib import contextmanager
    from ctypes import byref, wintypes
    from functools import cache
    from pathlib import Path

    _CURRENT_PROCESS, _INVALID_HANDLE = wintypes.HANDLE(-1), wintypes.HANDLE(-1).value
    _TOKEN_QUERY, _TOKEN_USER, _SDDL_REVISION = 8, 1, 1
    _GENERIC_WRITE, _SHARE_READ_AND_WRITE, _CREATE_NEW, _NORMAL = 0x40000000, 3, 1, 0x80
    _FILE_OBJECT, _DACL, _PROTECTED_DACL, _IS_PROTECTED = 1, 4, 0x80000000, 0x1000

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _security = ctypes.WinDLL("advapi32", use_last_error=True)
    _kernel.CreateFileW.restype = wintypes.HANDLE

    class _SecurityAttributes(ctypes.Structure):
        _fields_ = (
            ("size", wintypes.DWORD),
            ("descriptor", wintypes.LPVOID),
            ("inherit_handle", wintypes.BOOL),
        )

    def _raise_if(code: int, path: str | None) -> None:
        if code:
            raise OSError(None, ctypes.FormatError(code).rstrip(". "), path, code)

    def _require(succeeded: object, path: str | None = None) -> None:
        _raise_if(0 if succeeded else ctypes.get_last_error(), path)

    @cache
    def _user_sid() -> str:
        """Not the file's owner, which in an elevated prompt is the group of administrators."""
        token, size, text = wintypes.HANDLE(), wintypes.DWORD(), wintypes.LPWSTR()
        user = (wintypes.LPVOID * 64)()  # a pointer to the SID, and room for the SID itself
        _require(_security.OpenProcessToken(_CURRENT_PROCESS, _TOKEN_QUERY, byref(token)))
        try:
            room = ctypes.sizeof(user)
            _require(_security.GetTokenInformation(token, _TOKEN_USER, user, room, byref(size)))
            _require(_security.ConvertSidToStringSidW(wintypes.LPVOID(user[0]), byref(text)))
            return str(text.value)
        finally:
            _kernel.LocalFree(text)
            _kernel.CloseHandle(token)

    @contextmanager
    def _private(inheritance: str) -> Iterator[_SecurityAttributes]:
        trusted = "SY", "BA", "OW", _user_sid()  # the system, administrators, the owner, this user
        rights = "".join(f"(A;{inheritance};FA;;;{who})" for who in trusted)
        parse = _security.ConvertStringSecurityDescriptorToSecurityDescriptorW
        _require(parse(f"D:P{rights}", _SDDL_REVISION, byref(parsed := wintypes.LPVOID()), None))
        try:
            yield _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), parsed, False)
        finally:
            _kernel.LocalFree(parsed)

    def create_private_file(path: str) -> int:
        """A descriptor for writing. The file must not exist."""
        with _private("") as attributes:
            handle = _kernel.CreateFileW(
                path,
                _GENERIC_WRITE,
                _SHARE_READ_AND_WRITE,
                byref(attributes),
                _CREATE_NEW,
                _NORMAL,
                None,
            )
            _require(handle != _INVALID_HANDLE, path)
        return msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_NOINHERIT)

    def create_private_folder(path: Path) -> None:
        """All that is later made inside it is private too."""
        with _private("OICI") as attributes:
            _require(_kernel.CreateDirectoryW(str(path), byref(attributes)), str(path))

    def restrict_folder(path: Path) -> None:
        """One that already inherits nothing is left alone: an administrator may have set it up."""
        name, found, control = str(path), wintypes.LPVOID(), wintypes.WORD()
        read, write = _security.GetNamedSecurityInfoW, _security.SetNamedSecurityInfoW
        _raise_if(read(name, _FILE_OBJECT, _DACL, None, None, None, None, byref(found)), name)
        _security.GetSecurityDescriptorControl(found, byref(control), byref(wintypes.DWORD()))
        _kernel.LocalFree(found)
        if control.value & _IS_PROTECTED:
            return
        with _private("OICI") as attributes:
            descriptor, rights = wintypes.LPVOID(attributes.descriptor), wintypes.LPVOID()
            unused = byref(wintypes.BOOL())
            _require(_security.GetSecurityDescriptorDacl(descriptor, unused, byref(rights), unused))
            parts = wintypes.DWORD(_DACL | _PROTECTED_DACL)
            _raise_if(write(name, _FILE_OBJECT, parts, None, None, rights, None), name)
            # That also reached the files inside. But Wine has added the rights of the folder above.
            _require(_security.SetFileSecurityW(name, _DACL, descriptor), name)
