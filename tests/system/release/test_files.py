"""What the archives hold."""

import gzip
import os
import subprocess
import tarfile
import tempfile
import unittest
from pathlib import Path

from machine import host

DIST = Path(os.environ["SYSTEM_DIST"])
LINKED = ["==== tokio v", "==== ring v", "==== The standard library of rustc"]
STATIC = ["==== The GNU C Library 2", "GNU LESSER GENERAL", "GCC RUNTIME LIBRARY"]


class Files(unittest.TestCase):
    def test_every_file_has_its_checksum(self) -> None:
        check = ["sha256sum", "--check", "SHA256SUMS"]
        output = subprocess.check_output(check, cwd=DIST, text=True)
        names = {f"{file.name}: OK" for file in DIST.glob("rtugate*")}
        self.assertEqual(set(output.splitlines()), names)

    def test_each_tarball_has_the_changelog_and_every_licence(self) -> None:
        for platform in ("amd64", "arm64", "armv7", "armv6"):
            (path,) = DIST.glob(f"rtugate-*-{platform}.tar.gz")
            top = path.name.removesuffix(".tar.gz")
            with self.subTest(platform), tarfile.open(path) as archive:
                for name in ("CHANGELOG.md", "LICENSE-MIT", "LICENSE-APACHE"):
                    self.assertIn(f"{top}/{name}", archive.getnames())
                text = archive.extractfile(f"{top}/third-party-licences.txt").read()
                missing = [w for w in LINKED + STATIC if w.encode() not in text]
                self.assertEqual(missing, [])

    def test_each_package_has_the_changelog_and_every_licence(self) -> None:
        for arch in ("amd64", "arm64", "armhf"):
            (path,) = DIST.glob(f"rtugate_*_{arch}.deb")
            with self.subTest(arch), tempfile.TemporaryDirectory() as root:
                host("dpkg-deb", "--extract", path, root)
                doc = Path(root, "usr/share/doc/rtugate")
                self.assertTrue((doc / "CHANGELOG.md").is_file())
                text = gzip.decompress((doc / "third-party-licences.gz").read_bytes())
                self.assertEqual([w for w in LINKED if w.encode() not in text], [])
