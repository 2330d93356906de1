"""Whether a window can open. Asked before Qt starts, because Qt aborts the process if not."""

import ctypes
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from threading import Thread

# System libraries that Qt's wheels do not carry, with their Debian and Ubuntu packages.
_BASE = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libX11.so.6": "libx11-6",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libfreetype.so.6": "libfreetype6",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libxkbcommon.so.0": "libxkbcommon0",
}
_BY_PLATFORM = {
    "xcb": {
        "libX11-xcb.so.1": "libx11-xcb1",
        "libxcb.so.1": "libxcb1",
        "libxcb-cursor.so.0": "libxcb-cursor0",
        "libxcb-icccm.so.4": "libxcb-icccm4",
        "libxcb-image.so.0": "libxcb-image0",
        "libxcb-keysyms.so.1": "libxcb-keysyms1",
        "libxcb-randr.so.0": "libxcb-randr0",
        "libxcb-render.so.0": "libxcb-render0",
        "libxcb-render-util.so.0": "libxcb-render-util0",
        "libxcb-shape.so.0": "libxcb-shape0",
        "libxcb-shm.so.0": "libxcb-shm0",
        "libxcb-sync.so.1": "libxcb-sync1",
        "libxcb-util.so.1": "libxcb-util1",
        "libxcb-xfixes.so.0": "libxcb-xfixes0",
        "libxcb-xkb.so.1": "libxcb-xkb1",
        "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    },
    "wayland": {
        "libwayland-client.so.0": "libwayland-client0",
        "libwayland-cursor.so.0": "libwayland-cursor0",
    },
}
_X_PATIENCE = 3.0
_FIND_A_SCREEN = 'Run it from a desktop session, or log in with "ssh -X".'


def screen_problem() -> str | None:
    """Why no window can open and what cures that, or None if one can."""
    spec = find_spec("PySide6")
    if spec is None or spec.origin is None:
        return 'Qt is not installed. Run "pip install PySide6-Essentials".'
    if not sys.platform.startswith("linux"):
        return None
    plugins = Path(spec.origin).parent / "Qt" / "plugins" / "platforms"
    problem = None
    for platform in _platforms():
        causes = _screen_missing(platform), _libraries_missing(platform, plugins)
        problem = " ".join(filter(None, causes))
        if not problem:
            return None
    return problem


def _platforms() -> list[str]:
    """The platform plugins that Qt would try, in order."""
    asked = [name.partition(":")[0] for name in os.environ.get("QT_QPA_PLATFORM", "").split(";")]
    if any(asked):
        return [name.lower() for name in asked if name]
    return ["wayland", "xcb"] if os.environ.get("WAYLAND_DISPLAY") else ["xcb"]


def _screen_missing(platform: str) -> str | None:
    if platform.startswith("wayland"):
        name = os.environ.get("WAYLAND_DISPLAY", "wayland-0")
        if not Path(os.environ.get("XDG_RUNTIME_DIR", ""), name).exists():
            return f'There is no Wayland screen "{name}". {_FIND_A_SCREEN}'
    elif platform == "xcb":
        display = os.environ.get("DISPLAY")
        if not display:
            return f"There is no screen: DISPLAY is not set. {_FIND_A_SCREEN}"
        if not _load_error("libxcb.so.1") and not _x_answers(display):
            return f'No screen accepts a connection at DISPLAY="{display}". {_FIND_A_SCREEN}'
    return None


def _x_answers(display: str) -> bool:
    xcb = ctypes.CDLL("libxcb.so.1")
    xcb.xcb_connect.restype = ctypes.c_void_p
    errors = []

    def connect() -> None:
        # Left open: an X server resets when its only client leaves, and would then refuse Qt.
        connection = xcb.xcb_connect(os.fsencode(display), None)
        errors.append(xcb.xcb_connection_has_error(ctypes.c_void_p(connection)))

    thread = Thread(target=connect, daemon=True)
    thread.start()
    thread.join(_X_PATIENCE)
    return errors == [0]


def _libraries_missing(platform: str, plugins: Path) -> str | None:
    if not plugins.is_dir():  # a distribution's or conda's Qt, which brings what it needs
        return None
    family = "wayland" if platform.startswith("wayland") else platform
    found = sorted(plugins.glob(f"libq{family}*.so"))
    if not found:
        return f'Qt has no platform "{platform}". Unset QT_QPA_PLATFORM.'
    error = _load_error(str(found[0]))
    if not error:
        return None
    needed = _BASE | _BY_PLATFORM.get(family, {})
    packages = [package for library, package in needed.items() if _load_error(library)]
    if not packages:
        return f"Qt cannot load ({error}). Install the system package that holds that library."
    return (
        "Qt needs system libraries that are missing. On Debian or Ubuntu: "
        f"sudo apt install {' '.join(packages)}"
    )


def _load_error(library: str) -> str | None:
    try:
        ctypes.CDLL(library)
    except OSError as error:
        return str(error)
    return None
