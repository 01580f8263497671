//! `rtugate doctor` on made-up systems.

mod system;

use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{major, minor};
use system::{BY_ID, Report, System, doctor};

const UNIT: &str = include_str!("../../systemd/rtugate.service");

#[test]
fn a_ready_pi_has_no_problem_even_without_a_configuration() {
    let report = System::pi4("ttyAMA0").doctor("").problems(0);
    report
        .shows("there is no /etc/rtugate")
        .shows("/dev/serial0 is /dev/ttyAMA0")
        .shows("502 is free");
}

#[test]
fn the_installed_configuration_is_used_and_a_bad_one_exits_2() {
    let with = |text| System::pi4("ttyAMA0").file("/etc/rtugate/rtugate.toml", text).doctor("");
    with("[bus.main]\ndevice = \"/dev/ttySC0\"").problems(1).shows("dtoverlay=sc16is752-spi1");
    with("[bus.main]\ndevise = 1").exits(2).shows("rtugate.toml:2");
}

#[test]
fn a_missing_device_brings_a_list_of_the_real_ports_with_their_stable_names() {
    let system = System::new("").usb().port("ttyS1").file("/sys/class/tty/ttyS1/type", "0\n");
    let report = system.doctor("--device /dev/ttyUSB1").problems(1);
    report.shows(&format!("/dev/ttyUSB0  {BY_ID}")).omits("ttyS1").omits("config.txt");
    system.doctor("--device /dev/ttyS1").problems(1).shows("no serial port");
    system.doctor("").problems(0).shows(&format!("device = \"{BY_ID}\""));
    system.doctor(&format!("--device {BY_ID}")).problems(0).omits("another number");
}

#[test]
fn a_uart_that_is_not_enabled_gets_the_line_for_its_model_and_release() {
    let pi3 = System::new("Raspberry Pi 3 Model B Plus Rev 1.3").file("/boot/config.txt", "");
    let report = pi3.doctor("").problems(1).shows("enable_uart=1").shows("do_serial_cons 1");
    report.shows("tee -a /boot/config.txt");
    let report = System::pi5().doctor("").problems(1).shows("/dev/ttyAMA0 does not exist");
    report.shows("dtoverlay=uart0-pi5").shows("tee -a /boot/firmware/config.txt");
    System::pi4("ttyS0").doctor("--device /dev/ttyAMA3").problems(1).shows("dtoverlay=uart3\\n");
}

#[test]
fn serial0_on_a_pi_5_is_the_debug_header() {
    let system = System::pi5().port("ttyAMA0");
    let report = system.doctor("--device /dev/serial0").problems(1).shows("debug header");
    report.shows("device = \"/dev/ttyAMA0\"").omits("dtoverlay");
    system.doctor("--device /dev/ttyAMA0").problems(0);
    system.doctor("--device /dev/ttyAMA10").problems(0);
}

#[test]
fn the_mini_uart_is_a_problem_once_any_slave_needs_parity() {
    let system = System::pi4("ttyS0");
    system.doctor("").problems(0).shows("mini UART");
    system.doctor("--mode 8E1").problems(1).shows("cannot do 8E1").shows("dtoverlay=disable-bt");
    system.doctor("--set slave.a.unit=1 --set slave.a.mode=8O1").problems(1).shows("cannot do 8O1");
    System::pi4("ttyAMA0").doctor("--mode 8E1").problems(0);
    System::new("").port("ttyS0").doctor("--mode 8E1").problems(0);
}

#[test]
fn the_uart_that_bluetooth_has_is_not_the_one_on_the_header() {
    let report = System::pi4("ttyS0").port("ttyAMA0").doctor("--device /dev/ttyAMA0");
    report.problems(1).shows("Bluetooth").shows("device = \"/dev/serial0\"");
}

#[test]
fn a_console_is_found_on_the_port_and_not_on_a_namesake() {
    let system = System::pi4("ttyAMA0").file("/proc/consoles", "ttyAMA0   -W- (EC p a)  204:64\n");
    system.doctor("").problems(1).shows("console is on /dev/ttyAMA0").shows("do_serial_cons 1");
    let system = System::pi5().port("ttyAMA1").file("/proc/cmdline", "console=ttyAMA10,115200");
    system.doctor("--device /dev/ttyAMA1").problems(0);
    system.doctor("--device /dev/ttyAMA10").problems(1);
}

#[test]
fn a_getty_is_found_running_or_enabled_and_reported_once() {
    let pi = || System::pi4("ttyAMA0");
    let cgroup = "0::/system.slice/system-serial\\x2dgetty.slice/serial-getty@ttyAMA0.service\n";
    for system in [
        pi().process(5_000_050, "agetty", &["/dev/ttyAMA0"]),
        pi().process(5_000_050, "agetty", &[]).file("/proc/5000050/cgroup", cgroup),
        pi().process(5_000_050, "getty", &[]).file("/proc/5000050/cmdline", "getty\0-L\0ttyAMA0\0"),
        pi().file("/etc/systemd/system/getty.target.wants/serial-getty@ttyAMA0.service", ""),
    ] {
        system.doctor("").problems(1).shows("mask --now serial-getty@ttyAMA0.service");
    }
    pi().process(5_000_050, "agetty", &["/dev/tty1"]).doctor("").problems(0);
}

#[test]
fn a_user_outside_the_group_is_told_to_join_it_or_to_log_in_again() {
    let pi = |in_group| System::pi4("ttyAMA0").seen_by_anna(in_group);
    let unprivileged = "--listen 0.0.0.0:1502";
    pi(false).doctor(unprivileged).problems(1).shows("sudo usermod -aG dialout anna");
    pi(false).group("dialout", "bo,anna").doctor(unprivileged).problems(1).omits("usermod");
    pi(true).doctor(unprivileged).problems(0).shows("sudo rtugate doctor");
    pi(false).service().doctor("").problems(0).shows("anna may not open");
}

#[test]
fn root_is_told_what_the_service_may_not_open() {
    let pi = || System::pi4("ttyAMA0").service();
    pi().doctor("").problems(0).shows("the service may open /dev/ttyAMA0");
    pi().group("uucp", "").doctor("").problems(1).shows("KERNEL==\"ttyAMA0\", GROUP=\"dialout\"");
    let gpio = "--direction gpio --set gpio_line=GPIO4";
    pi().doctor(gpio).problems(1).shows("no GPIO chip");
    pi().port("gpiochip0").doctor(gpio).problems(0);
    let closed = pi().port("gpiochip0").mode("/dev/gpiochip0", 0o600);
    closed.doctor(gpio).problems(1).shows("KERNEL==\"gpiochip*\", GROUP=\"gpio\"");
}

#[test]
fn the_service_may_open_a_port_of_plugdev_and_a_rule_for_usb_outlasts_renumbering() {
    let with = |group| System::new("").usb().service().group(group, "").doctor("");
    with("plugdev").problems(0).shows("the service may open /dev/ttyUSB0");
    with("uucp").problems(1).shows("KERNEL==\"ttyUSB*\", GROUP=\"dialout\"");
    assert!(UNIT.contains("\nSupplementaryGroups=dialout plugdev gpio\n"));
}

#[test]
fn a_gpio_line_must_exist_under_its_old_or_new_name() {
    let names = "/sys/bus/gpio/devices/gpiochip0/of_node/gpio-line-names";
    let pi = System::pi4("ttyAMA0").port("gpiochip0");
    let line = |pi: &System, line| pi.doctor(&format!("--direction gpio --set gpio_line={line}"));
    line(&pi, "GPIO4").problems(0).shows("cannot read the GPIO chips");
    let pi = pi.file(names, "ID_SDA\0ID_SCL\0SDA1\0SCL1\0GPIO_GCLK\0GPIO5\0");
    line(&pi, "GPIO4").problems(0).shows("\"GPIO4\" is line 4 of /dev/gpiochip0");
    line(&pi, "GPIO99").problems(1).shows("\"GPIO99\" does not exist").shows("gpioinfo");
    line(&pi, "5 --set gpio_chip=gpiochip0").problems(0);
    line(&pi, "6 --set gpio_chip=gpiochip0").problems(1).shows("6 does not exist");
}

#[test]
fn a_pis_direction_pin_gets_the_line_for_config_txt_that_holds_it_at_receiving() {
    let names = "/sys/bus/gpio/devices/gpiochip0/of_node/gpio-line-names";
    let chip =
        |system: System| system.port("gpiochip0").file(names, "A\0B\0SDA1\0LED\0GPIO_GCLK\0");
    let line = |pi: &System, line| pi.doctor(&format!("--direction gpio --set gpio_line={line}"));
    let pi = chip(System::pi4("ttyAMA0"));
    line(&pi, "GPIO4")
        .problems(0)
        .shows("gpio=4=op,dl,pd\\n' | sudo tee -a /boot/firmware/config.txt");
    line(&pi, "SDA1 --set direction_polarity=inverted").shows("gpio=2=op,dh,pu");
    line(&pi, "LED").omits("config.txt");
    let pi = pi.file("/boot/firmware/config.txt", "[all]\ngpio=4=op,dl,pd\n");
    line(&pi, "GPIO4").shows("holds GPIO 4 at receiving").omits("jam");
    line(&pi, "GPIO4 --set direction_polarity=inverted").shows("jam");
    line(&chip(System::new("Other").usb()), "GPIO4").shows("is line 4").omits("config.txt");
}

#[test]
fn a_bus_that_switches_its_own_driver_is_told_if_it_may_not_have_real_time_priority() {
    let (may, may_not) = ("may use real-time", "may not use real-time");
    let rts = |system: System| system.doctor("--direction rts --listen 0.0.0.0:1502").problems(0);
    let service = |unit| System::pi4("ttyAMA0").file("/lib/systemd/system/rtugate.service", unit);
    let edit = "/etc/systemd/system/rtugate.service.d/override.conf";
    rts(service(UNIT)).shows(may);
    rts(service(UNIT).file(edit, "[Service]\nRestrictRealtime=yes")).shows(may_not);
    rts(service("RestrictRealtime=yes")).shows(may_not).shows("LimitRTPRIO=1");
    rts(service("RestrictRealtime=yes").file(edit, "LimitRTPRIO=1\nRestrictRealtime=no"))
        .shows(may);
    service("").doctor("").omits("real-time");

    let limit = |most| format!("Max nice priority  0  0\nMax realtime priority  {most}  {most}\n");
    let anna =
        |most| System::pi4("ttyAMA0").seen_by_anna(true).file("/proc/self/limits", &limit(most));
    rts(anna(0)).shows(may_not).shows("prlimit --rtprio=1");
    rts(anna(1)).shows(may);
    rts(System::pi4("ttyAMA0")).shows(may);
    let running = anna(1).process(5_000_321, "rtugate", &["/dev/ttyAMA0"]);
    rts(running.file("/proc/5000321/limits", &limit(0))).shows("(pid 5000321) may not use");
}

#[test]
fn a_pl011_that_the_kernel_switches_has_no_echo() {
    let (pi, both) = (System::pi4("ttyAMA0"), "--direction kernel --set echo=true");
    pi.doctor(both).problems(1).shows("echo = false");
    pi.doctor("--direction kernel").problems(0);
    pi.doctor("--direction rts --set echo=true").problems(0);
    let listening = pi.file("/sys/class/tty/ttyAMA0/device/of_node/rs485-rx-during-tx", "");
    listening.doctor(both).problems(0);
}

#[test]
fn another_program_on_the_port_and_the_address_is_named() {
    let system = System::pi4("ttyAMA0").socket("tcp", "00000000:01F6", "0A");
    let report = system.process(5_000_321, "mbusd", &["/dev/ttyAMA0", "socket:[4242]"]).doctor("");
    report
        .problems(2)
        .shows("mbusd (pid 5000321) has /dev/ttyAMA0")
        .shows("502 is in use by mbusd");
}

#[test]
fn a_running_gateway_is_no_fault_even_where_its_files_are_hidden() {
    let pi = || System::pi4("ttyAMA0").service().socket("tcp", "00000000:01F6", "0A");
    let seen = pi().process(5_000_321, "rtugate", &["/dev/ttyAMA0", "socket:[4242]"]).doctor("");
    seen.problems(0).shows("in use by a running rtugate").shows("is served by a running rtugate");
    pi().seen_by_anna(true)
        .process(5_000_321, "rtugate", &[])
        .doctor("")
        .problems(0)
        .shows("pid 5000321");
    pi().seen_by_anna(true)
        .process(5_000_321, "mbusd", &[])
        .doctor("")
        .problems(1)
        .shows("ss -tlnp");
    // The doctor is an rtugate too.
    pi().seen_by_anna(true).process(7, "rtugate", &[]).doctor("").problems(1);
}

#[test]
fn a_lock_shows_any_user_who_has_the_port() {
    let system = System::pi4("ttyAMA0").service().seen_by_anna(true);
    let file = system.path("/dev/ttyAMA0").metadata().unwrap();
    let disk = format!("{:02x}:{:02x}", major(file.dev()), minor(file.dev()));
    let locks = format!("1: FLOCK  ADVISORY  WRITE 5000321 {disk}:{} 0 EOF\n", file.ino());
    let report = system.file("/proc/locks", &locks).process(5_000_321, "rtugate", &[]).doctor("");
    report.problems(0).shows("/dev/ttyAMA0 is in use by a running rtugate");
}

#[test]
fn only_a_listening_socket_that_overlaps_takes_an_address() {
    let loopback = format!("{:08X}:01F6", u32::from_ne_bytes([127, 0, 0, 1]));
    let any6 = format!("{:032}:01F6", 0);
    for (table, local, state, arguments, problems) in [
        ("tcp", &loopback, "0A", "", 1),
        ("tcp", &loopback, "06", "", 0),
        ("tcp", &loopback, "0A", "--listen 127.0.0.2:502", 0),
        ("tcp6", &any6, "0A", "", 1),
        ("udp", &loopback, "07", "", 0),
        ("udp", &loopback, "07", "--set protocol=udp", 1),
        ("tcp", &loopback, "0A", "--listen 0.0.0.0:1502 --http 127.0.0.1:502", 1),
    ] {
        System::pi4("ttyAMA0").socket(table, local, state).doctor(arguments).problems(problems);
    }
}

#[test]
fn port_502_needs_a_right_that_the_service_has() {
    let pi = || System::pi4("ttyAMA0").seen_by_anna(true);
    pi().doctor("").problems(1).shows("setcap cap_net_bind_service");
    pi().service().doctor("").problems(0);
    pi().file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0\n").doctor("").problems(0);
}

#[test]
fn a_long_usb_latency_timer_gets_a_rule_that_shortens_it() {
    let with =
        |timer| System::new("").usb().file("/sys/class/tty/ttyUSB0/device/latency_timer", timer);
    let in_use = |timer| with(timer).process(5_000_321, "rtugate", &["/dev/ttyUSB0"]);
    with("16\n").doctor("").problems(0).shows("16 ms").shows("ATTR{latency_timer}=\"1\"");
    in_use("16\n").doctor("").problems(1).shows("ATTR{latency_timer}=\"1\"");
    in_use("1\n").doctor("").problems(0).omits("ATTR");
}

#[test]
fn the_real_socket_tables_show_this_test_listening() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = listener.local_addr().unwrap();
    let report = doctor(&format!("--device /dev/absent --listen {address} --http off"));
    report
        .problems(2)
        .shows("is in use by gateway")
        .shows(&format!("(pid {})", std::process::id()));
}
