use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;

use socket2::{Domain, Socket, Type};

use super::*;
use crate::config;
use crate::link::{Timer, Waker};
use crate::protocol::timing::Speed;
use lookup::Resolver;

const UP: News = News::Event(BusEvent::Up);

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Bench {
    link: TcpLink<SystemSockets>,
    speed: Speed,
    wanted: bool,
    news: Vec<News>,
    received: Vec<u8>,
}

impl Bench {
    fn new(host: impl std::fmt::Display, keys: &str, resolver: Resolver) -> Self {
        let text = format!("[bus.main]\ndevice = \"tcp://{host}\"\n{keys}");
        let bus = config::parse_bytes(text.as_bytes()).unwrap().buses.remove(0);
        let config::Link::Network(network) = bus.link else { panic!("{host}") };
        let link =
            TcpLink::new(network.clone(), SystemSockets::new(network, resolver, Instant::now()));
        Self {
            link,
            speed: bus.defaults.speed,
            wanted: true,
            news: Vec::new(),
            received: Vec::new(),
        }
    }

    /// An open link, and the device's listener and end of the connection.
    fn open(keys: &str) -> (Self, TcpListener, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut bench = Self::new(listener.local_addr().unwrap(), keys, resolve);
        bench.until(News::Opened);
        let stream = listener.accept().unwrap().0;
        (bench, listener, stream)
    }

    /// Runs the link as the driver does, and returns the news up to `awaited`.
    #[track_caller]
    fn until(&mut self, awaited: News) -> Vec<News> {
        let (waker, limit) = (Waker::new().unwrap(), Instant::now() + ms(20_000));
        self.poll(Instant::now());
        while !self.news.contains(&awaited) {
            let deadline = self.link.deadline(self.wanted).unwrap_or(limit);
            Timer::for_this_thread().wait(&waker, self.link.watch(), Some(deadline));
            assert!(Instant::now() < limit, "no {awaited:?} in {:?}", self.news);
            self.poll(Instant::now());
        }
        std::mem::take(&mut self.news)
    }

    fn poll(&mut self, now: Instant) {
        let mut buffer = [0; 512];
        let count = self.link.poll(now, self.wanted, &mut buffer, &mut self.news);
        self.received.extend(&buffer[..count]);
    }

    fn send(&mut self, frame: &[u8]) {
        let frame =
            Outgoing { bytes: frame.to_vec().into(), speed: self.speed, timeout: ms(60_000) };
        self.link.send(&frame, Instant::now(), &|| (), &mut self.news);
    }

    #[track_caller]
    fn outage(&mut self) -> (String, Outage) {
        let news = self.until(News::Lost);
        let [.., News::Event(BusEvent::Down(why, outage)), _] = &news[..] else {
            panic!("{news:?}")
        };
        (why.clone(), *outage)
    }
}

/// A port that is ours, and refuses connections until it is told to listen.
fn closed_port(ip: [u8; 4], port: u16) -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((ip, port)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// Makes `socket` ignore new connections, by filling its backlog.
fn deafen(socket: &Socket, address: SocketAddr) -> Vec<TcpStream> {
    socket.listen(0).unwrap();
    std::iter::from_fn(|| TcpStream::connect_timeout(&address, ms(300)).ok()).take(16).collect()
}

#[test]
fn a_refusal_is_reported_and_the_device_is_found_when_it_listens() {
    let (socket, address) = closed_port([127, 0, 0, 1], 0);
    let mut bench = Bench::new(address, "", resolve);
    let (why, outage) = bench.outage();
    assert!(why.starts_with(&format!("tcp://{address} refused")), "{why}");
    assert_eq!(outage, Outage::Refused);
    socket.listen(1).unwrap();
    assert!(bench.until(News::Opened).contains(&UP));
}

#[test]
fn a_connect_that_hangs_ends_at_its_timeout() {
    let (socket, address) = closed_port([127, 0, 0, 1], 0);
    let _backlog = deafen(&socket, address);
    let (start, mut bench) =
        (Instant::now(), Bench::new(address, "connect_timeout = \"300ms\"", resolve));
    let (why, outage) = bench.outage();
    assert!(why.contains("`connect_timeout`, 300ms") && outage == Outage::Unreachable, "{why}");
    assert!(start.elapsed() >= ms(300));
}

#[test]
fn every_address_of_a_name_is_tried_within_one_timeout() {
    let three: Resolver = |_, port| Ok([1, 2, 3].map(|n| ([127, 0, 0, n], port).into()).to_vec());
    let (silent, address) = closed_port([127, 0, 0, 1], 0);
    let _backlog = deafen(&silent, address);
    let [_refusing, good] = [2, 3].map(|n| closed_port([127, 0, 0, n], address.port()).0);
    good.listen(1).unwrap();
    let mut bench = Bench::new(format_args!("inverter:{}", address.port()), "", three);
    assert!(!bench.until(News::Opened).contains(&News::Lost));
}

#[test]
fn a_resolver_that_is_slower_than_the_timeout_gets_one_thread_and_is_believed_in_the_end() {
    static LOOKUPS: AtomicUsize = AtomicUsize::new(0);
    let slow: Resolver = |_, port| {
        LOOKUPS.fetch_add(1, Relaxed);
        sleep(ms(1500));
        Ok(vec![([127, 0, 0, 1], port).into()])
    };
    let device = TcpListener::bind("127.0.0.1:0").unwrap();
    let name = format!("inverter:{}", device.local_addr().unwrap().port());
    let mut bench = Bench::new(name, "connect_timeout = \"200ms\"", slow);
    assert_eq!(bench.outage().1, Outage::Unresolved);
    bench.until(News::Opened);
    assert_eq!(LOOKUPS.load(Relaxed), 1);
    bench.link.reopen(&mut bench.news);
    bench.until(News::Opened);
    assert_eq!(LOOKUPS.load(Relaxed), 2, "each connect resolves the name again");
}

#[test]
fn a_name_that_does_not_resolve_says_why() {
    let (why, outage) =
        Bench::new("inverter", "", |_, _| Err(io::Error::other("no such"))).outage();
    assert!(why.contains("does not resolve: no such") && outage == Outage::Unresolved, "{why}");
}

#[test]
fn a_name_for_our_own_listener_is_not_connected_to_while_we_listen() {
    let own = TcpListener::bind("127.0.0.77:0").unwrap();
    let address = own.local_addr().unwrap();
    let noted = OwnListener::new(address, false);
    let resolver: Resolver = |_, port| Ok(vec![([127, 0, 0, 77], port).into()]);
    let mut bench = Bench::new(format_args!("me:{}", address.port()), "", resolver);
    assert_eq!(bench.outage().1, Outage::OwnListener);
    own.set_nonblocking(true).unwrap();
    assert!(own.accept().is_err());
    drop(noted);
    bench.until(News::Opened);
}

#[test]
fn a_wildcard_listener_takes_only_its_own_port_and_family() {
    let reaches = |to: &str, on: &str, v4| reaches(to.parse().unwrap(), on.parse().unwrap(), v4);
    assert!(reaches("127.0.0.9:1", "0.0.0.0:1", true) && reaches("127.0.0.1:1", "[::]:1", true));
    assert!(!reaches("127.0.0.1:1", "[::]:1", false) && !reaches("[::1]:1", "0.0.0.0:1", true));
    assert!(!reaches("127.0.0.1:2", "0.0.0.0:1", true));
    assert!(!reaches("127.0.0.2:1", "127.0.0.1:1", true));
}

#[test]
fn one_refusal_after_a_hang_up_is_no_outage_but_a_second_is() {
    let (mut bench, listener, stream) = Bench::open("");
    bench.send(b"request");
    bench.link.hear(Feedback::Reply, Instant::now(), &mut Vec::new());
    // The port stays ours, but no longer listens.
    socket2::SockRef::from(&listener).shutdown(std::net::Shutdown::Both).unwrap();
    stream.shutdown(std::net::Shutdown::Both).unwrap();
    let start = Instant::now();
    assert_eq!(bench.outage().1, Outage::Refused);
    assert!(start.elapsed() >= ms(100));
}

#[test]
fn a_greeting_during_the_delay_is_shown_but_not_passed_on() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let start = Instant::now();
    let mut bench =
        Bench::new(listener.local_addr().unwrap(), "connect_delay = \"300ms\"", resolve);
    bench.poll(Instant::now());
    let mut stream = listener.accept().unwrap().0;
    stream.write_all(b"hello").unwrap();
    let greeting = News::Event(BusEvent::Received(Bytes::from_static(b"hello")));
    assert!(bench.until(News::Opened).contains(&greeting));
    assert!(bench.received.is_empty() && start.elapsed() >= ms(300));
}

#[test]
fn a_flood_ends_the_connection() {
    let (mut bench, _listener, mut stream) = Bench::open("");
    let flood = std::thread::spawn(move || while stream.write_all(&[0x55; 4096]).is_ok() {});
    bench.until(News::Opening);
    bench.poll(Instant::now());
    flood.join().unwrap();
}

/// Sends until the device, which reads nothing, no longer acknowledges.
fn clog(bench: &mut Bench) -> usize {
    for sent in 1.. {
        bench.send(&[0; 256]);
        assert!(matches!(bench.link.state, ConnectionState::Open(_)), "it ended early");
        let is_held = |_| !bench.link.sockets.has_delivered() && (sleep(ms(5)), true).1;
        if (0..100).all(is_held) {
            return sent * 256;
        }
    }
    unreachable!()
}

fn clogged() -> (Bench, usize, TcpStream) {
    let (socket, address) = closed_port([127, 0, 0, 1], 0);
    socket.set_recv_buffer_size(1).unwrap();
    socket.listen(1).unwrap();
    let mut bench = Bench::new(address, "", resolve);
    bench.until(News::Opened);
    let sent = clog(&mut bench);
    (bench, sent, socket.accept().unwrap().0.into())
}

#[track_caller]
fn assert_cut_short(mut device: TcpStream, sent: usize) {
    let mut arrived = Vec::new();
    assert_eq!(device.read_to_end(&mut arrived).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert!(arrived.len() < sent);
}

#[test]
fn a_request_that_is_undelivered_at_its_timeout_never_arrives() {
    let (mut bench, sent, device) = clogged();
    bench.poll(bench.link.deadline(false).unwrap());
    assert_eq!(bench.news, [News::Opening]);
    assert_cut_short(device, sent);
}

#[test]
fn nor_does_one_that_is_undelivered_at_a_stop() {
    let (bench, sent, device) = clogged();
    drop(bench);
    assert_cut_short(device, sent);
}

#[test]
fn a_timeout_of_a_delivered_request_keeps_the_connection_and_a_stop_ends_it_in_order() {
    let (mut bench, _listener, mut device) = Bench::open("");
    bench.send(b"request");
    sleep(ms(500));
    bench.poll(bench.link.deadline(false).unwrap());
    assert_eq!(bench.news, []);
    drop(bench);
    assert_eq!(device.read_to_end(&mut Vec::new()).unwrap(), 7);
}
