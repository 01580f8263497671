//! A connection's time limits, in virtual time. The requests are malformed, so they need no bus.

use std::time::Duration;

use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, sleep};

use super::codec::Codec;
use super::session::Session;
use super::stream::{self, Transport};
use super::tls::Identity;
use super::*;
use crate::exchange::Event;
use crate::protocol::hex;

const REQUEST: &str = "0001 0000 0002 01 03";

impl Transport for DuplexStream {
    async fn broken(&self) {
        std::future::pending().await
    }
}

/// How many seconds the gateway keeps the connection while `client` runs, and why it closes it.
async fn lifetime(keys: &str, client: impl AsyncFnOnce(&mut DuplexStream)) -> (u64, String) {
    let config = crate::testing::config(&format!("[listener.l]\n{keys}"));
    let telemetry = Arc::new(Telemetry::new().unwrap());
    telemetry.record(Event::Configured(&config));
    let unopenable =
        config::Port { device: "".into(), ..config.buses[0].link.serial().unwrap().clone() };
    let bus = config::Bus { link: config::Link::Serial(unopenable), ..config.buses[0].clone() };
    let (settings, bus) = (bus, bus::Handle::new().unwrap());
    bus.stop();
    assert!(bus::run(bus.clone(), settings, telemetry.clone(), Vec::new()).await.is_ok());
    let site = Rc::new(Site { router: Router::new(config.clone()), buses: vec![bus] });
    let listener = Listener::new(
        Policy { config: config.listeners[0].clone(), tls: None, site },
        telemetry.clone(),
    );
    let session =
        Session::open(&listener, SocketAddr::from(([127, 0, 0, 1], 1)), Identity::default())
            .unwrap();
    let ((ours, mut theirs), start) = (duplex(64), Instant::now());
    tokio::select! {
        biased;
        () = stream::serve(ours, Codec::Mbap, session) => {}
        () = async { client(&mut theirs).await; sleep(Duration::from_secs(86_400)).await } => {}
    }
    let metrics = telemetry.metrics().unwrap();
    let line = metrics.lines().find(|line| line.starts_with("rtugate_disconnects_total")).unwrap();
    (start.elapsed().as_secs(), line.split('"').nth(3).unwrap().to_owned())
}

#[tokio::test(start_paused = true)]
async fn a_frame_has_ten_seconds_however_it_trickles() {
    let trickle = async |stream: &mut DuplexStream| {
        sleep(Duration::from_secs(100)).await;
        for byte in hex(REQUEST) {
            stream.write_all(&[byte]).await.unwrap();
            sleep(Duration::from_secs(3)).await;
        }
    };
    assert_eq!(lifetime("", trickle).await, (110, "stalled".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_does_not_read_has_thirty_seconds() {
    let deaf =
        async |stream: &mut DuplexStream| drop(stream.write_all(&hex(REQUEST).repeat(1000)).await);
    assert_eq!(lifetime("", deaf).await, (30, "stalled".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn a_slow_poller_stays_unless_idle_timeout_is_set() {
    let once = async |stream: &mut DuplexStream| {
        sleep(Duration::from_secs(50)).await;
        stream.write_all(&hex(REQUEST)).await.unwrap();
    };
    assert_eq!(lifetime("", once).await.0, 86_450);
    assert_eq!(lifetime("idle_timeout = \"1m\"", once).await, (110, "idle".to_owned()));
}
