//! A scripted device on the network. It also stands for a gateway that a command asks.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::{Gateway, Run, Site, answer, good, hex, mbap, run};

#[derive(Clone, Debug)]
pub struct Asked {
    /// Counted from 0.
    pub connection: usize,
    /// Of that connection.
    pub age: Duration,
    /// `None` through a converter.
    pub transaction: Option<u16>,
    pub unit: u8,
    pub pdu: Vec<u8>,
}

impl Asked {
    /// A healthy slave's, in the framing of the request.
    pub fn reply(&self) -> Vec<u8> {
        match self.transaction {
            Some(id) => self.reply_as(id),
            None => good(self.unit, &self.pdu),
        }
    }

    /// Sends this PDU as the reply, over Modbus TCP.
    pub fn gets(&self, pdu: &[u8]) -> Vec<Step> {
        vec![Step::Send(mbap(self.transaction.unwrap(), self.unit, pdu))]
    }

    pub fn reply_as(&self, transaction: u16) -> Vec<u8> {
        mbap(transaction, self.unit, &answer(self.unit, &self.pdu))
    }
}

#[derive(Clone)]
pub enum Step {
    Send(Vec<u8>),
    Pause(Duration),
    HangUp,
}

pub fn prompt(asked: &Asked) -> Vec<Step> {
    vec![Step::Send(asked.reply())]
}

pub struct Habits {
    pub scheme: &'static str,
    pub ip: &'static str,
    pub idle_timeout: Option<Duration>,
    /// What it does when it has accepted the connection of this number.
    pub greeting: Box<dyn Fn(usize) -> Vec<Step> + Send + Sync>,
}

impl Habits {
    pub fn of(scheme: &'static str) -> Self {
        Self { scheme, ip: "127.0.0.1", idle_timeout: None, greeting: Box::new(|_| Vec::new()) }
    }
}

#[derive(Default)]
struct Record {
    asked: Vec<Asked>,
    connections: usize,
    open: Option<TcpStream>,
}

type Script = dyn FnMut(&Asked) -> Vec<Step> + Send;

struct Shared {
    socket: Socket,
    habits: Habits,
    script: Mutex<Box<Script>>,
    record: Mutex<Record>,
}

/// It serves one connection at a time, as many inverters do.
pub struct Remote {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Remote {
    pub fn tcp(script: impl FnMut(&Asked) -> Vec<Step> + Send + 'static) -> Self {
        Self::new(Habits::of("tcp"), script).plug()
    }

    pub fn converter(script: impl FnMut(&Asked) -> Vec<Step> + Send + 'static) -> Self {
        Self::new(Habits::of("rtu-over-tcp"), script).plug()
    }

    /// Gives each request this PDU, in hex.
    pub fn replying(pdu: &str) -> Self {
        let pdu = hex(pdu);
        Self::tcp(move |asked| asked.gets(&pdu))
    }

    /// A healthy device, once it is plugged in.
    pub fn refusing() -> Self {
        Self::new(Habits::of("tcp"), prompt)
    }

    /// While the flag is set, another client has its only connection, and newcomers get `rebuff`.
    pub fn taken(rebuff: Vec<Step>) -> (Self, Arc<AtomicBool>) {
        let is_taken = Arc::new(AtomicBool::new(true));
        let flag = is_taken.clone();
        let greeting = Box::new(move |_| if flag.load(Relaxed) { rebuff.clone() } else { vec![] });
        (Self::new(Habits { greeting, ..Habits::of("tcp") }, prompt).plug(), is_taken)
    }

    /// It has its port, but refuses connections until it is plugged in.
    pub fn new(habits: Habits, script: impl FnMut(&Asked) -> Vec<Step> + Send + 'static) -> Self {
        let bind = |address: SocketAddr| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
            socket.set_reuse_address(true).unwrap();
            socket.bind(&address.into()).unwrap();
            socket
        };
        // Only a socket that has named its port keeps it when it stops listening.
        let finder = bind(SocketAddr::new(habits.ip.parse().unwrap(), 0));
        let address = finder.local_addr().unwrap().as_socket().unwrap();
        let socket = bind(address);
        drop(finder);
        let shared = Shared {
            socket,
            habits,
            script: Mutex::new(Box::new(script)),
            record: Mutex::default(),
        };
        Self { address, shared: Arc::new(shared) }
    }

    pub fn plug(self) -> Self {
        let shared = self.shared.clone();
        shared.socket.listen(8).unwrap();
        std::thread::spawn(move || {
            while let Ok((stream, _)) = shared.socket.accept() {
                let stream = TcpStream::from(stream);
                let _ = shared.serve(&stream);
                let _ = stream.shutdown(Shutdown::Both);
                shared.record.lock().unwrap().open = None;
            }
        });
        self
    }

    /// Makes it ignore new connections for as long as the result is kept, by filling its backlog.
    pub fn deafen(&self) -> Vec<TcpStream> {
        self.shared.socket.listen(0).unwrap();
        let connect = || TcpStream::connect_timeout(&self.address, Duration::from_millis(300)).ok();
        std::iter::from_fn(connect).take(16).collect()
    }

    /// Whether a socket that connects to it is in the state SYN-SENT, with its timer running.
    pub fn has_ignored_a_syn(&self) -> bool {
        let wanted = format!(":{:04X} 02 00000001:00000000 01:", self.address.port());
        std::fs::read_to_string("/proc/net/tcp").unwrap().contains(&wanted)
    }

    /// From now on it refuses connections.
    pub fn unplug(&self) {
        let _ = self.shared.socket.shutdown(Shutdown::Both);
        self.hang_up();
    }

    pub fn hang_up(&self) {
        if let Some(stream) = &self.shared.record.lock().unwrap().open {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    pub fn url(&self) -> String {
        format!("{}://{}", self.shared.habits.scheme, self.address)
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.shared.record.lock().unwrap().asked.clone()
    }

    pub fn connections(&self) -> usize {
        self.shared.record.lock().unwrap().connections
    }

    /// Each request's unit and PDU.
    pub fn heard(&self) -> Vec<Vec<u8>> {
        self.asked().iter().map(|asked| [&[asked.unit], &asked.pdu[..]].concat()).collect()
    }

    /// A gateway whose bus `main` leads here.
    pub fn gateway(&self, keys: &str) -> (Site, Gateway) {
        let site = Site::new();
        let gateway = site.start_for(&self.url(), keys);
        (site, gateway)
    }

    /// Runs a command with this as its `--gateway`.
    pub fn run(&self, arguments: &str) -> Run {
        run(&format!("{arguments} --gateway {}", self.address))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.unplug();
    }
}

impl Shared {
    fn serve(&self, stream: &TcpStream) -> io::Result<()> {
        let (connection, opened) = {
            let mut record = self.record.lock().unwrap();
            (record.open, record.connections) = (Some(stream.try_clone()?), record.connections + 1);
            (record.connections - 1, Instant::now())
        };
        stream.set_nodelay(true)?;
        stream.set_read_timeout(self.habits.idle_timeout)?;
        perform(stream, (self.habits.greeting)(connection))?;
        loop {
            let (transaction, body) = self.receive(stream)?;
            let (unit, pdu, age) = (body[0], body[1..].to_vec(), opened.elapsed());
            let asked = Asked { connection, age, transaction, unit, pdu };
            self.record.lock().unwrap().asked.push(asked.clone());
            let steps = self.script.lock().unwrap()(&asked);
            perform(stream, steps)?;
        }
    }

    /// The next request's transaction, and its unit and PDU.
    fn receive(&self, mut stream: &TcpStream) -> io::Result<(Option<u16>, Vec<u8>)> {
        let mut head = [0; 6];
        stream.read_exact(&mut head)?;
        if self.habits.scheme != "tcp" {
            // Every request to a converter in these tests has five bytes of PDU, and then its CRC.
            stream.read_exact(&mut [0; 2])?;
            return Ok((None, head.to_vec()));
        }
        let mut body = vec![0; head[5].into()];
        stream.read_exact(&mut body)?;
        Ok((Some(u16::from_be_bytes([head[0], head[1]])), body))
    }
}

fn perform(mut stream: &TcpStream, steps: Vec<Step>) -> io::Result<()> {
    steps.into_iter().try_for_each(|step| match step {
        Step::Send(bytes) => stream.write_all(&bytes),
        Step::Pause(time) => {
            std::thread::sleep(time);
            Ok(())
        }
        Step::HangUp => Err(io::ErrorKind::ConnectionAborted.into()),
    })
}

/// A name that fails to resolve without a question to any DNS server.
pub const UNRESOLVABLE: &str = "tcp://[fe80::1%nosuchif]:502";
