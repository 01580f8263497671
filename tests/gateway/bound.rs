//! `[slave]` tables that are bound to listeners, through the real binary.

use crate::harness::*;

/// Two devices that are each unit 1, on a listener of their own.
const SITE: &str = "timeout = \"10s\"\n[bus.far]\ndevice = \"{site}/far\"\ntimeout = \"10s\"\n\
    [listener.scada]\nbus = \"main\"\n[listener.roof]\naddress = \"127.0.0.1:0\"\nbus = \"far\"\n\
    [slave.east]\nunit = 1\naddress = 5\nbus = \"main\"\nlisteners = [\"scada\"]\n\
    [slave.west]\nunit = 1\naddress = 6\nbus = \"far\"\nlisteners = [\"roof\"]\n";

#[test]
fn one_unit_id_leads_to_another_slave_on_each_listener() {
    let site = Site::new();
    let _lines = (site.plug(healthy), site.plug_as("far", healthy));
    let gateway = site.start(SITE);
    for (listener, address, bus, name) in [(0, 5, "main", "east"), (1, 6, "far", "west")] {
        let reply = Client::connect(gateway.listeners[listener]).ask(1, &read(0, 1));
        assert_eq!(reply, answer(address, &read(0, 1)));
        let [bus, name] = [format!("bus={bus:?}"), format!("name={name:?}")];
        assert_eq!(gateway.metric("rtugate_slave_info", &[&bus, &name, "unit=\"1\""]), 1.0);
        assert_eq!(gateway.metric("rtugate_requests_total", &[&bus, "unit=\"1\""]), 1.0);
    }
    assert!(!gateway.log().contains("WARN"), "{}", gateway.log());
}

#[test]
fn on_a_port_a_unit_is_the_slave_of_the_chosen_bus() {
    let site = Site::new();
    let (main, far) = (site.plug(healthy), site.plug_as("far", healthy));
    let ask = |text: &str, bus| {
        site.configure(text);
        site.run(&format!("read --unit 1 holding 0 --bus {bus}"))
    };
    for (bus, line, address) in [("main", &main, 5), ("far", &far, 6)] {
        ask(SITE, bus).exits(0);
        assert_eq!(line.heard()[0].frame, rtu(address, &read(0, 1)));
    }
    let both = ask(&SITE.replace("6\nbus = \"far\"", "6\nbus = \"main\""), "main");
    both.exits(2).says("`east` and `west`");
    assert_eq!(main.heard().len(), 1);
}
