"""What Home Assistant shows, polling at the recipe's own pace."""

import asyncio
import tempfile
import time
import unittest
from pathlib import Path

from line import Line
from recipe import gateway, home_assistant

L1, L2, PUMP = "sensor.voltage_l1", "sensor.voltage_l2", "switch.pump"


class Recipe(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        asyncio.get_running_loop().set_debug(False)
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        # Such as for a reply that came after Home Assistant had given up.
        self.enterContext(self.assertNoLogs("pymodbus", "ERROR"))
        self.line = Line()
        port = await self.enterAsyncContext(gateway(folder, self.line.device))
        self.hass = await self.enterAsyncContext(home_assistant(folder, port))

    def state(self, entity):
        found = self.hass.states.get(entity)
        return found and found.state

    async def shows(self, wanted):
        deadline = time.monotonic() + 60
        while (shown := {entity: self.state(entity) for entity in wanted}) != wanted:
            self.assertLess(time.monotonic(), deadline, f"{shown} is not {wanted}")
            await asyncio.sleep(0.1)

    async def switch(self, state):
        await self.hass.services.async_call(
            "switch", f"turn_{state}", {"entity_id": PUMP}, blocking=True
        )
        self.assertEqual(self.line.relay_is_on, state == "on")
        self.assertEqual(self.state(PUMP), state)

    async def test_sensors_a_switch_and_a_meter_that_dies_and_returns(self):
        await self.shows({L1: "230.50", L2: "229.25", PUMP: "off"})
        await self.switch("on")
        await self.switch("off")

        # The second round fetches both sensors at once, and finds a relay switched by hand.
        self.line.meter_reads.clear()
        self.line.voltages, self.line.relay_is_on = (231.0, 228.75), True
        await self.shows({L1: "231.00", L2: "228.75", PUMP: "on"})
        self.assertEqual(self.line.meter_reads, [(0, 4)])

        self.line.meter_has_power = False
        await self.shows({L1: "unavailable", L2: "unavailable", PUMP: "on"})
        await self.switch("off")

        self.line.voltages, self.line.meter_has_power = (232.25, 227.5), True
        await self.shows({L1: "232.25", L2: "227.50", PUMP: "off"})
