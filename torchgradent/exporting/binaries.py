"""Compiling an FMU's source, and finding the folder in which the binary belongs."""

from __future__ import annotations

import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Literal

from torchgradent._warn import warn

# The processors, as FMI names them, by their codes in each system's binary format.
PROCESSORS = {
    "linux": {3: "x86", 62: "x86_64", 40: "aarch32", 183: "aarch64", 20: "ppc32", 21: "ppc64"},
    "windows": {0x14C: "x86", 0x8664: "x86_64", 0x1C4: "aarch32", 0xAA64: "aarch64"},
    "darwin": {7: "x86", 0x1000007: "x86_64", 0x100000C: "aarch64"},
}
ENDINGS = {"linux": "so", "windows": "dll", "darwin": "dylib"}
# FMI 2.0 has these names for x86 alone. Other processors get a tuple, such as `aarch64-linux`.
X86_FOLDERS = {"linux": "linux", "windows": "win", "darwin": "darwin"}
X86_BITS = {"x86": 32, "x86_64": 64}
FLAGS = ["-std=c99", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", "-DTG_NO_FMI_HEADERS"]


def binaries(source: str, name: str) -> dict[str, bytes]:
    """Returns the compiled source by its paths in an FMU, or warns and returns nothing."""
    try:
        binary = _compiled(source)
        system, processor = target_of(binary)
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        said = getattr(error, "stderr", b"").decode(errors="replace").strip()[-300:]
        warn(
            f"The FMU has its source but no binary, since no C compiler could build it: "
            f"{said or error}. Name one in `CC`, or have the tool that imports it compile it."
        )
        return {}
    paths = (f"binaries/{own}/{name}.{ENDINGS[system]}" for own in _folders(system, processor))
    return dict.fromkeys(paths, binary)


def _folders(system: str, processor: str) -> list[str]:
    if processor in X86_BITS:
        return [f"{X86_FOLDERS[system]}{X86_BITS[processor]}"]
    folders = [f"{processor}-{system}"]
    # On 64-bit ARM, FMPy looks only in the folder for x86, so a native build goes there too.
    is_on_arm = platform.machine().lower() in ("aarch64", "arm64")
    if is_on_arm and processor == "aarch64" and system == platform.system().lower():
        folders.append(f"{X86_FOLDERS[system]}64")
    return folders


def target_of(binary: bytes) -> tuple[str, str]:
    """Reads the system and the processor from the header of an ELF, PE or Mach-O file."""

    def number(start: int, size: int, order: Literal["little", "big"] = "little") -> int:
        return int.from_bytes(binary[start : start + size], order)

    magic = number(0, 4)
    if binary.startswith(b"\x7fELF"):
        system = "linux"
        code = number(18, 2, "big" if number(5, 1) == 2 else "little")
    elif binary.startswith(b"MZ"):
        system = "windows"
        code = number(number(60, 4) + 4, 2)
    elif magic in (0xFEEDFACE, 0xFEEDFACF):
        system = "darwin"
        code = number(4, 4)
    elif magic == 0xBEBAFECA:  # A universal binary, which hosts on either processor find here.
        return "darwin", "x86_64"
    else:
        raise ValueError("what it made is no library for Linux, Windows or macOS")
    if code not in PROCESSORS[system]:
        raise ValueError(f"what it made is for a processor that FMI has no name for (code {code})")
    return system, PROCESSORS[system][code]


def compiler_command(setting: str) -> list[str]:
    """Splits the value of `CC` into words. On Windows, a backslash is part of a path."""
    if shutil.which(setting):  # It is one path, perhaps with spaces and no quotes.
        words = [setting]
    else:
        is_windows = platform.system() == "Windows"
        lexer = shlex.shlex(setting, posix=True)
        lexer.whitespace_split = True
        lexer.commenters = ""
        lexer.escape = "" if is_windows else lexer.escape
        lexer.quotes = '"' if is_windows else lexer.quotes
        words = [*lexer] or ["cc"]
    # The compiler runs in another folder, where a relative path would lead nowhere.
    program = os.path.abspath(words[0]) if os.path.dirname(words[0]) else words[0]
    return [program, *words[1:]]


def _compiled(source: str) -> bytes:
    """Builds a shared library with the compiler that `CC` names, or else with `cc`."""
    compiler = compiler_command(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_bytes(source.encode())
        command = [*compiler, *FLAGS, "unit.c", "-o", "unit.bin", "-lm"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return Path(folder, "unit.bin").read_bytes()
