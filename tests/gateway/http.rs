//! The HTTP server's bounds, who may connect, and who may see the traffic.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::harness::certificates::security_recipe;
use crate::harness::*;

const CAP: usize = 64;
const WATCHERS: usize = 8;
const HEADER_LIMIT: Duration = Duration::from_secs(5);

fn start() -> (Site, SimulatedLine, Gateway) {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start("timeout = \"10s\"");
    gateway.await_metric(UP, &[], 1.0);
    (site, line, gateway)
}

fn connect(gateway: &Gateway) -> TcpStream {
    Client::connect(gateway.http).stream
}

/// The response's header, and the connection with its body still to read.
fn ask(gateway: &Gateway, request: &str, headers: &str) -> (String, BufReader<TcpStream>) {
    let mut stream = BufReader::new(connect(gateway));
    write!(stream.get_mut(), "{request} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    let head = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    (head.collect::<Vec<_>>().join("\n"), stream)
}

fn code(gateway: &Gateway, request: &str, headers: &str) -> u16 {
    ask(gateway, request, headers).0[9..12].parse().unwrap()
}

fn is_open(mut stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[test]
fn idle_connections_are_capped_and_do_not_keep_a_health_check_waiting() {
    let (_site, _line, gateway) = start();
    let start = Instant::now();
    let idle: Vec<TcpStream> = (0..4 * CAP).map(|_| connect(&gateway)).collect();
    assert_eq!(http_get(gateway.http, "/healthz").0, 200);
    let open = idle.iter().filter(|stream| is_open(stream)).count();
    assert!(start.elapsed() < HEADER_LIMIT, "it waited for the idle ones to time out");
    assert_eq!(open, CAP - 1);
}

#[test]
fn a_header_that_never_ends_is_cut_off_though_it_trickles() {
    let (_site, _line, gateway) = start();
    let start = Instant::now();
    let (mut trickling, silent) = (connect(&gateway), connect(&gateway));
    trickling.write_all(b"GET /healthz HTTP/1.1\r\nX: ").unwrap();
    eventually("the connection is closed", || trickling.write_all(b"x").is_err());
    assert!(start.elapsed() >= HEADER_LIMIT);
    eventually("the silent one is closed too", || !is_open(&silent));
}

#[test]
fn watchers_are_bounded_take_no_place_of_others_and_outlast_a_crowd() {
    let (_site, _line, gateway) = start();
    let watch = || ask(&gateway, "GET /api/monitor", "Host: localhost");
    let mut watchers: Vec<_> = (0..WATCHERS).map(|_| watch()).collect();
    assert!(watchers.iter().all(|(head, _)| head.contains("200 OK")));
    assert!(watch().0.contains("503"));

    let idle: Vec<TcpStream> = (0..2 * CAP).map(|_| connect(&gateway)).collect();
    assert_eq!(http_get(gateway.http, "/healthz").0, 200);
    assert_eq!(idle.iter().filter(|stream| is_open(stream)).count(), CAP - 1);
    gateway.client().expect(1, &read(0, 1));
    for (_, stream) in &mut watchers {
        assert!(stream.lines().any(|line| line.unwrap().contains(r#""request":"03 00 00 00 01""#)));
    }
    watchers.pop();
    eventually("the place is free again", || watch().0.contains("200 OK"));
}

#[test]
fn the_traffic_is_not_shown_to_a_rebound_name_a_web_page_or_a_proxy() {
    let (_site, _line, gateway) = start();
    for (headers, wanted) in [
        ("Host: 127.0.0.1:9502", 200),
        ("Host: [::1]:9502", 200),
        ("Host: LocalHost\r\nSec-Fetch-Site: none", 200),
        ("Host: rebound.example:9502", 403),
        ("Host: 127.0.0.1.example", 403),
        ("Host: localhost.example", 403),
        ("Accept: */*", 403),
        ("Host: localhost\r\nOrigin: http://other.example", 403),
        ("Host: localhost\r\nSec-Fetch-Site: cross-site", 403),
        ("Host: localhost\r\nX-Forwarded-For: 192.0.2.1", 403),
    ] {
        assert_eq!(code(&gateway, "GET /api/monitor", headers), wanted, "{headers}");
    }
    assert_eq!(code(&gateway, "GET /api/status", "Host: pi.example"), 200);
}

#[test]
fn every_path_has_the_strict_policy_and_takes_no_change() {
    let (_site, _line, gateway) = start();
    for path in ["/", "/status.js", "/api/status", "/api/monitor", "/metrics", "/healthz"] {
        let (head, _) = ask(&gateway, &format!("GET {path}"), "Host: localhost");
        assert!(head.contains("200 OK") && head.contains("nosniff"), "{head}");
        assert!(
            head.contains("content-security-policy: default-src 'none';")
                && !head.contains("unsafe")
        );
        assert_eq!(code(&gateway, &format!("POST {path}"), "Host: localhost"), 405);
    }
    assert_eq!(code(&gateway, "GET /../etc/passwd", "Host: localhost"), 404);
}

/// `keys` begin with the heading `[http]`.
fn start_with(site: &Site, keys: &str) -> Gateway {
    site.configure("");
    site.edit("[http]\n", &format!("{keys}\n"));
    Gateway::start(site.command())
}

fn is_served(gateway: &Gateway, source: &str) -> bool {
    let mut stream = Client::connect_from(source, gateway.http).stream;
    let _ = stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n");
    std::io::read_to_string(stream).is_ok_and(|text| text.contains("200 OK"))
}

#[test]
fn with_the_recipe_others_are_closed_and_take_no_place() {
    let site = Site::new();
    let recipe = security_recipe("Closing the status page").replace("192.168.10.", "127.0.10.");
    let gateway = start_with(&site, &recipe);
    let sources = ["127.0.0.1", "127.0.10.7", "127.0.0.2"];
    assert_eq!(sources.map(|source| is_served(&gateway, source)), [true, true, false]);

    let mut oldest = connect(&gateway);
    let mut crowd: Vec<_> =
        (0..2 * CAP).map(|_| Client::connect_from("127.0.0.2", gateway.http)).collect();
    assert!(crowd.iter_mut().all(Client::is_closed));
    oldest.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    assert!(std::io::read_to_string(oldest).unwrap().contains("200 OK"));
}

#[test]
fn a_reload_applies_allow_to_open_connections() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = start_with(&site, "[http]\n#allow");
    // Unlike an idle connection, a monitor's does not end by itself.
    let [mut kept, lost] = ["127.0.0.2", "127.0.0.3"].map(|source| {
        let mut stream = BufReader::new(Client::connect_from(source, gateway.http).stream);
        write!(stream.get_mut(), "GET /api/monitor HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        assert!((&mut stream).lines().next().unwrap().unwrap().contains("200 OK"));
        stream
    });
    site.edit("#allow", "allow = [\"127.0.0.2\"]");
    gateway.reload();
    let mut lines = lost.lines();
    eventually("it is closed", || lines.next().is_none());
    assert!(!is_served(&gateway, "127.0.0.3"));
    gateway.client().expect(1, &read(0, 1));
    assert!((&mut kept).lines().any(|line| line.unwrap().contains("03 00 00 00 01")));

    site.edit("allow = ", "#");
    gateway.reload();
    assert!(is_served(&gateway, "127.0.0.3"));
}

#[test]
fn the_gateway_may_connect_from_the_address_that_it_serves_on() {
    let site = Site::new();
    let _line = site.plug(healthy);
    site.configure("");
    let mut command = site.command();
    command.args(["--http", "127.0.0.4:0", "--set", "http.allow=192.0.2.1"]);
    let gateway = Gateway::start(command);
    assert!(is_served(&gateway, "127.0.0.4") && !is_served(&gateway, "127.0.0.5"));
    gateway.await_metric(UP, &[], 1.0);
    site.run(&format!("health --http {}", gateway.http)).exits(0);
}

#[test]
fn allow_is_checked_and_its_short_name_stays_the_listeners() {
    let site = Site::new();
    site.configure("");
    site.run("check --set http.allow=pi.example").exits(2).says("`allow` cannot be").says("Write");
    let both = "check --set http.allow=10.0.0.0/24 --set monitor_allow=";
    site.run(&format!("{both}10.0.1.7")).exits(0).says("Add it to `allow` too");
    site.run(&format!("{both}10.0.0.7,127.0.0.1")).exits(0).omits("warning");

    let mut by_variable = rtugate();
    by_variable.args(["check", "--config"]).arg(site.path("rtugate.toml"));
    by_variable.env("RTUGATE_ALLOW", "10.0.0.1");
    for run in [site.run("check --set allow=10.0.0.1"), by_variable.finish()] {
        let (listener, http) = run.out.split_once("[http]").unwrap();
        assert!(listener.contains("10.0.0.1") && !http.contains("10.0.0.1"), "{}", run.out);
    }
}
