"""A QEMU machine with no network device, driven through a shell on its console."""

import base64
import os
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

import slave

WORK = Path(os.environ["SYSTEM_WORK"])
GUEST = Path(__file__).parent / "guest"
QEMU = WORK / "qemu/usr"
# In seconds: enough for any one step, on a busy machine too.
PATIENCE = 180


def host(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def put(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def qemu(system: str) -> list[str | Path]:
    return [
        *("env", f"QEMU_MODULE_DIR={QEMU}/lib/x86_64-linux-gnu/qemu"),
        QEMU / f"bin/qemu-system-{system}",
        *("-L", QEMU / "share/qemu", "-L", QEMU / "share/seabios"),
        *(
            "-accel",
            "tcg",
            "-nodefaults",
            "-nic",
            "none",
            "-display",
            "none",
            "-no-reboot",
        ),
        *("-m", "1024"),
    ]


class Image:
    """Debian's kernel, and a folder that becomes its initramfs."""

    def __init__(self, arch: str) -> None:
        self.packages = WORK / arch
        self.folder = WORK / f"run-{arch}"
        self.root = self.folder / "initramfs"
        self.kernel = next(self.packages.glob("boot/vmlinuz-*"))
        shutil.rmtree(self.folder, ignore_errors=True)
        put(next(self.packages.glob("**/bin/busybox")), self.root / "bin/busybox")
        for script in ("init", "agent"):
            put(GUEST / script, self.root / script)

    def add_modules(self, folder: str, *names: str) -> None:
        """Copies modules and those that they need, and lists them in the order of loading."""
        release = self.kernel.name.removeprefix("vmlinuz-")
        if not (self.packages / f"lib/modules/{release}/modules.dep").exists():
            host("depmod", "--basedir", self.packages, release)
        found = host(
            "modprobe",
            "-d",
            self.packages,
            "-S",
            release,
            "--show-depends",
            "-a",
            *names,
        )
        modules = dict.fromkeys(
            map(Path, re.findall(r"^insmod (\S+)", found, re.MULTILINE))
        )
        for module in modules:
            put(module, self.root / folder / module.name)
        (self.root / folder / "order").write_text(
            "".join(f"{m.name}\n" for m in modules)
        )

    def options(self, arguments: str = "") -> list[str | Path]:
        archive = self.folder / "initramfs.cpio"
        pack = 'cd "$0" && find . | cpio --quiet -o -H newc -R 0:0 >"$1"'
        host("sh", "-c", pack, self.root, archive)
        arguments = f"console=ttyS0 quiet loglevel=1 panic=-1 {arguments}"
        return ["-kernel", self.kernel, "-initrd", archive, "-append", arguments]


def debian_pc(image: Image) -> list[str | Path]:
    """A PC that boots Debian with the image's `overlay` folder added. ttyS1 is the line `uart`."""
    image.add_modules("modules", "virtio_pci", "virtio_blk", "crc32c_generic", "ext4")
    units = image.root / "overlay/etc/systemd/system"
    put(GUEST / "agent.service", units / "agent.service")
    arguments = "systemd.unit=agent.service systemd.show_status=no rw"
    for masked in ("serial-getty@ttyS0.service", "getty.target", "timers.target"):
        arguments += f" systemd.mask={masked}"
    return [
        *qemu("x86_64"),
        *image.options(arguments),
        *("-drive", f"file={WORK}/root.img,format=raw,if=virtio,snapshot=on"),
        *("-serial", "chardev:console", "-serial", "chardev:uart"),
    ]


class Machine:
    """`command` may use the character device `console`, and one with slaves for each of `lines`."""

    def __init__(self, command: list[str | Path], lines: list[str]) -> None:
        self._console, theirs = socket.socketpair()
        self._console.settimeout(PATIENCE)
        ends = {"console": theirs}
        for name in lines:
            ours, ends[name] = socket.socketpair()
            with ours:
                slave.attach(ours.makefile("rwb", buffering=0))
        for name, end in ends.items():
            command = [*command, "-chardev", f"socket,id={name},fd={end.fileno()}"]
        descriptors = [end.fileno() for end in ends.values()]
        self._process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, pass_fds=descriptors
        )
        for end in ends.values():
            end.close()
        try:
            self._result()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._console.close()

    def _result(self) -> tuple[int, str]:
        heard = b""
        while not (end := re.search(rb"\n@@ (\d+)\r?\n", heard)):
            try:
                more = self._console.recv(65536)
            except TimeoutError:
                more = b""
            assert more, (
                f"the machine stopped or hangs, after:\n{heard.decode(errors='replace')}"
            )
            heard += more
        return int(end[1]), heard[: end.start()].decode(errors="replace").strip()

    def attempt(self, command: str) -> tuple[int, str]:
        """The exit status, and both kinds of output."""
        self._console.sendall(command.encode() + b"\n")
        return self._result()

    def run(self, command: str) -> str:
        status, output = self.attempt(command)
        assert status == 0, f"`{command}` exited with {status}:\n{output}"
        return output

    def wait_for(self, text: str, command: str) -> str:
        """Repeats `command` until its output has `text`."""
        limit = time.monotonic() + PATIENCE / 3
        while text not in (output := self.attempt(command)[1]):
            assert time.monotonic() < limit, (
                f"`{command}` never said {text!r}:\n{output}"
            )
            time.sleep(0.2)
        return output

    def write(self, path: str, text: str) -> None:
        self.run(f"echo {base64.b64encode(text.encode()).decode()} | base64 -d >{path}")

    def check_read(self, unit: int, offset: int, address: int | None = None) -> None:
        """One transaction through the gateway on port 502, with the slave at `address` or `unit`."""
        output = self.run(f"rtugate read --unit {unit} holding {offset}")
        assert str(slave.value(address or unit, offset)) in output.split(), output
