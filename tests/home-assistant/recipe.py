"""The gateway and Home Assistant, each with the recipe's configuration and local addresses."""

# The linter's Python is too old to install Home Assistant.
# mypy: disable-error-code="import-not-found"

import asyncio
import os
import re
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from homeassistant import bootstrap, config, config_entries, core, loader, setup

PAGE = Path(__file__).parents[2] / "docs/recipes.md"
HEADING = "## Read a meter from Home Assistant\n"


def block(language: str, replacements: dict[str, str]) -> str:
    section = PAGE.read_text().split(HEADING)[1].split("\n## ")[0]
    text = section.split(f"```{language}\n")[1].split("```")[0]
    for old, new in replacements.items():
        assert text.count(old) == 1, f"the recipe must have {old} once"
        text = text.replace(old, new)
    return text


@asynccontextmanager
async def gateway(folder: Path, device: str) -> AsyncIterator[int]:
    """Runs the gateway, and gives its port."""
    file, log = folder / "rtugate.toml", folder / "rtugate.log"
    local = {"/dev/serial0": device, "0.0.0.0:502": "127.0.0.1:0"}
    file.write_text(block("toml", local))
    command = [os.environ["GATEWAY_BINARY"], "run", f"--config={file}", "--http=off"]
    with log.open("wb") as output:
        # A variable could name a real port.
        process = await asyncio.create_subprocess_exec(
            *command, env={}, stdout=output, stderr=subprocess.STDOUT
        )
    try:
        async with asyncio.timeout(20):
            while not (
                found := re.search(r"127\.0\.0\.1:([1-9]\d*)\D", log.read_text())
            ):
                await asyncio.sleep(0.05)
        yield int(found[1])
    finally:
        print(f"\nThe gateway's log:\n{log.read_text()}")
        if process.returncode is None:
            process.kill()
        await process.wait()


@asynccontextmanager
async def home_assistant(folder: Path, port: int) -> AsyncIterator[core.HomeAssistant]:
    """Runs the core and the Modbus integration, with no front end and no discovery."""
    local = {"192.168.1.10": "127.0.0.1", "port: 502": f"port: {port}"}
    (folder / "configuration.yaml").write_text(block("yaml", local))
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    try:
        loader.async_setup(hass)
        settings = await config.async_hass_config_yaml(hass)
        hass.config_entries = config_entries.ConfigEntries(hass, settings)
        await bootstrap.async_load_base_functionality(hass)
        for name in ("homeassistant", "modbus"):
            assert await setup.async_setup_component(hass, name, settings), name
        await hass.async_start()
        yield hass
    finally:
        await hass.async_stop(force=True)
