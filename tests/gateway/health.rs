//! `rtugate health`

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::harness::*;

fn health(site: &Site, http: &str) -> Run {
    let mut command = rtugate();
    command.arg("health").env("RTUGATE_CONFIG", site.path("rtugate.toml"));
    command.env("RTUGATE_HTTP", http).finish()
}

#[track_caller]
fn assert_unhealthy(site: &Site, http: &str, why: &str) {
    health(site, http).exits(1).shows(why);
}

#[test]
fn it_follows_the_port_and_asks_a_wildcard_address_over_loopback() {
    let site = Site::new();
    let gateway = site.start("");
    let http = format!("0.0.0.0:{}", gateway.http.port());
    assert_unhealthy(&site, &http, "port not open: main");
    let _line = site.plug(|_, _| Vec::new());
    eventually("it is healthy", || health(&site, &http).code == Some(0));
    assert_eq!(health(&site, &http).exits(0).text(), "ok\n");
    drop(gateway);
    let closed = Remote::refusing();
    assert_unhealthy(&site, &format!("0.0.0.0:{}", closed.address.port()), "127.0.0.1:");
}

#[test]
fn with_http_off_it_looks_whether_a_gateway_has_the_port() {
    let site = Site::new();
    let _line = site.plug(|_, _| Vec::new());
    let gateway = site.start("");
    eventually("it is healthy", || health(&site, "off").code == Some(0));
    drop(gateway);
    assert_unhealthy(&site, "off", "port not open: main");
}

#[test]
fn a_silent_server_and_another_programs_200_are_not_healthy() {
    let site = Site::new();
    site.configure("");
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let http = server.local_addr().unwrap().to_string();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut stream, _) = server.accept().unwrap();
            assert_ne!(stream.read(&mut [0; 512]).unwrap(), 0);
            stream.write_all(b"HTTP/1.0 200 OK\r\n\r\nWelcome").unwrap();
        });
        assert_unhealthy(&site, &http, "is not rtugate");
    });
    assert_unhealthy(&site, &http, "within 3s");
}

#[test]
fn a_bad_configuration_exits_with_1_since_docker_reserves_2() {
    let site = Site::new();
    site.configure("buad = 9600");
    assert_unhealthy(&site, "off", "buad");
}
