//! Blocking clients for Modbus over TCP, TLS and UDP, and for HTTP.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, Type};

use super::{PATIENCE, answer, eventually, mbap, read};

pub struct Client<S = TcpStream> {
    pub stream: S,
    transaction: u16,
}

impl Client {
    pub fn connect(to: SocketAddr) -> Self {
        Self::over(prepared(TcpStream::connect(to).unwrap()))
    }

    /// `source` is a loopback address.
    pub fn connect_from(source: &str, to: SocketAddr) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(source.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&to.into()).unwrap();
        Self::over(prepared(socket.into()))
    }

    pub fn reset(self) {
        SockRef::from(&self.stream).set_linger(Some(Duration::ZERO)).unwrap();
    }
}

fn prepared(stream: TcpStream) -> TcpStream {
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

impl<S: Read + Write> Client<S> {
    pub fn over(stream: S) -> Self {
        Self { stream, transaction: 0x1200 }
    }

    pub fn send(&mut self, unit: u8, pdu: &[u8]) -> u16 {
        self.try_send(unit, pdu).unwrap()
    }

    fn try_send(&mut self, unit: u8, pdu: &[u8]) -> io::Result<u16> {
        self.transaction = self.transaction.wrapping_add(1);
        self.stream.write_all(&mbap(self.transaction, unit, pdu))?;
        Ok(self.transaction)
    }

    /// The next reply's transaction, unit and PDU.
    pub fn try_receive(&mut self) -> io::Result<(u16, u8, Vec<u8>)> {
        let mut header = [0; 7];
        self.stream.read_exact(&mut header)?;
        assert_eq!(header[2..5], [0; 3]);
        let mut pdu = vec![0; usize::from(header[5]) - 1];
        self.stream.read_exact(&mut pdu)?;
        Ok((u16::from_be_bytes([header[0], header[1]]), header[6], pdu))
    }

    #[track_caller]
    pub fn receive(&mut self) -> Vec<u8> {
        self.try_receive().unwrap().2
    }

    pub fn try_ask(&mut self, unit: u8, pdu: &[u8]) -> io::Result<Vec<u8>> {
        let sent = self.try_send(unit, pdu)?;
        let (transaction, replied, reply) = self.try_receive()?;
        assert_eq!((transaction, replied), (sent, unit));
        Ok(reply)
    }

    #[track_caller]
    pub fn ask(&mut self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        self.try_ask(unit, pdu).unwrap()
    }

    /// Asks, demands a healthy slave's reply, and returns the time that took.
    #[track_caller]
    pub fn expect(&mut self, unit: u8, pdu: &[u8]) -> Duration {
        let start = Instant::now();
        assert_eq!(self.ask(unit, pdu), answer(unit, pdu));
        start.elapsed()
    }

    /// Demands exactly these bytes next, whatever their framing.
    #[track_caller]
    pub fn hear(&mut self, wanted: &[u8]) {
        let mut heard = vec![0; wanted.len()];
        self.stream.read_exact(&mut heard).unwrap();
        assert_eq!(heard, wanted);
    }

    /// Sends bytes as they are.
    pub fn say(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    /// Polls until unit 1 answers. No reply on the way may be wrong.
    #[track_caller]
    pub fn await_service(&mut self) {
        eventually("the slave is served", || {
            let reply = self.ask(1, &read(9, 1));
            assert!(reply[0] == 0x83 || reply == answer(1, &read(9, 1)), "{reply:02X?}");
            reply[0] == 3
        });
    }

    /// Whether the gateway closes the connection without sending more.
    pub fn is_closed(&mut self) -> bool {
        match self.stream.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() != ErrorKind::WouldBlock,
        }
    }
}

/// A client over UDP.
pub struct Datagrams(UdpSocket);

impl Datagrams {
    pub fn connect(to: SocketAddr) -> Self {
        Self::connect_from("127.0.0.1", to)
    }

    /// `source` is a loopback address.
    pub fn connect_from(source: &str, to: SocketAddr) -> Self {
        let socket = UdpSocket::bind((source, 0)).unwrap();
        socket.connect(to).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn say(&self, datagram: &[u8]) {
        self.0.send(datagram).unwrap();
    }

    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        let mut datagram = [0; 300];
        let size = self.0.recv(&mut datagram).unwrap();
        datagram[..size].to_vec()
    }
}

/// The status code and the body.
pub fn http_get(address: SocketAddr, path: &str) -> (u16, String) {
    let mut stream = prepared(TcpStream::connect(address).unwrap());
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").unwrap();
    let text = io::read_to_string(stream).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.to_owned())
}
