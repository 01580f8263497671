//! Asks through a Modbus TCP gateway, ours or any other.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use tokio::runtime::{self, Runtime};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{Error, Request as Call, Response, Slave};

use super::request::{self, Request, Table};
use super::{Answer, Failure, Reply};
use crate::protocol::request::simple;
use crate::protocol::{BROADCAST, pack_bits};

const PORT: u16 = 502;
/// Longer than a gateway's default queue and timeout together, so that it speaks first.
const PATIENCE: Duration = Duration::from_secs(10);
/// A gateway that cannot send a broadcast says so within its default queue timeout of 3 s.
const BROADCAST_PATIENCE: Duration = Duration::from_millis(3500);
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub name: String,
    addresses: Vec<SocketAddr>,
    timeout: Option<Duration>,
    /// Dropped after anything but a proper reply, since a late one could still come.
    connection: Option<Context>,
    runtime: Runtime,
}

impl Gateway {
    pub fn connect(host: &str, timeout: Option<Duration>) -> Result<Self, Failure> {
        let name = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => SocketAddr::new(ip, PORT).to_string(),
            Err(_) if host.contains(':') => host.to_owned(),
            Err(_) => format!("{host}:{PORT}"),
        };
        let addresses = name.to_socket_addrs().map_err(|error| {
            let message = format!("cannot find {name}: {error}. Write --gateway HOST or HOST:PORT");
            let malformed = error.kind() == ErrorKind::InvalidInput;
            if malformed { Failure::Usage(message) } else { Failure::Runtime(message) }
        })?;
        let runtime = (runtime::Builder::new_current_thread().enable_all().build())
            .map_err(|error| Failure::Runtime(format!("cannot start: {error}")))?;
        let mut gateway =
            Self { name, addresses: addresses.collect(), timeout, connection: None, runtime };
        gateway.connection = Some(gateway.dial()?);
        Ok(gateway)
    }

    fn dial(&self) -> Result<Context, Failure> {
        let _runtime = self.runtime.enter();
        let dial = |address| {
            let stream = TcpStream::connect_timeout(address, CONNECT_PATIENCE)?;
            stream.set_nonblocking(true)?;
            tokio::net::TcpStream::from_std(stream).map(tcp::attach)
        };
        let nowhere = Err(io::Error::from(ErrorKind::AddrNotAvailable));
        let dialled = self.addresses.iter().fold(nowhere, |sofar, a| sofar.or_else(|_| dial(a)));
        dialled.map_err(|error| {
            Failure::Runtime(format!(
                "cannot connect to {}: {error}. Start the gateway, name another with --gateway, \
                 or use a port with --device",
                self.name
            ))
        })
    }

    pub fn ask(&mut self, unit: u8, request: &Request) -> Result<Answer, Failure> {
        let mut connection = self.connection.take().map_or_else(|| self.dial(), Ok)?;
        connection.set_slave(Slave(unit));
        let broadcast = unit == BROADCAST && request.is_write();
        let timeout = self.timeout.unwrap_or(if broadcast { BROADCAST_PATIENCE } else { PATIENCE });
        let start = Instant::now();
        // The crate's typed reads trust the reply's length, so its raw call is used.
        let call = async { tokio::time::timeout(timeout, connection.call(call(request))).await };
        let reply = match self.runtime.block_on(call) {
            Err(_) if broadcast => Reply::Unanswered,
            Err(_) => Reply::Silence,
            Ok(Ok(Ok(response))) => {
                pdu(response).map_or(Reply::Damaged, |pdu| Reply::of(&request.pdu(), pdu.into()))
            }
            Ok(Ok(Err(code))) => Reply::Exception(code.into()),
            Ok(Err(Error::Protocol(_))) => Reply::Damaged,
            Ok(Err(Error::Transport(error))) if is_malformed(&error) => Reply::Damaged,
            // After a close the crate reports whatever errno was last set, so that is not shown.
            Ok(Err(Error::Transport(_))) => {
                return Err(Failure::Runtime(format!(
                    "{} closed the connection without a reply. Check that it speaks plain Modbus \
                     TCP, and that its `allow` has this machine",
                    self.name
                )));
            }
        };
        if matches!(reply, Reply::Normal(_) | Reply::Exception(_)) {
            self.connection = Some(connection);
        }
        Ok(Answer { reply, time: start.elapsed() })
    }
}

fn is_malformed(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
}

fn call(request: &Request) -> Call<'_> {
    match *request {
        Request::Read(offset, count, Table::Coil) => Call::ReadCoils(offset, count),
        Request::Read(offset, count, Table::Discrete) => Call::ReadDiscreteInputs(offset, count),
        Request::Read(offset, count, Table::Input) => Call::ReadInputRegisters(offset, count),
        Request::Read(offset, count, Table::Holding) => Call::ReadHoldingRegisters(offset, count),
        Request::WriteCoil(offset, on) => Call::WriteSingleCoil(offset, on),
        Request::WriteRegister(offset, value) => Call::WriteSingleRegister(offset, value),
        Request::WriteCoils(offset, ref bits) => Call::WriteMultipleCoils(offset, bits.into()),
        Request::WriteRegisters(offset, ref words) => {
            Call::WriteMultipleRegisters(offset, words.into())
        }
    }
}

/// Back to bytes, so that replies from a gateway and from a port pass the same checks.
fn pdu(response: Response) -> Option<Vec<u8>> {
    let function = response.function_code().value();
    let counted = |data: Vec<u8>| [vec![function, data.len() as u8], data].concat();
    Some(match response {
        Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => counted(pack_bits(bits)),
        Response::ReadInputRegisters(words) | Response::ReadHoldingRegisters(words) => {
            counted(request::bytes(&words))
        }
        Response::WriteSingleCoil(offset, on) => simple(function, offset, request::coil(on)),
        Response::WriteSingleRegister(offset, word)
        | Response::WriteMultipleCoils(offset, word)
        | Response::WriteMultipleRegisters(offset, word) => simple(function, offset, word),
        _ => return None,
    })
}
