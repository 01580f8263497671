//! Facts about listen addresses and connections, from the kernel's socket tables. Binding an address
//! to see could make a gateway that starts at that moment fail.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use procfs_core::net::{TcpNetEntries, TcpNetEntry, TcpState};
use procfs_core::{ExplicitSystemInfo, FromBufReadSI};

use super::OWN_NAME;
use super::system::Machine;
use crate::link::serial::Holder;

pub enum SocketOwner {
    Known(Holder),
    /// Only root sees other users' sockets. This is a gateway of the user that has the socket.
    LikelyGateway(Holder),
    Hidden,
}

impl SocketOwner {
    pub fn gateway(&self) -> Option<&Holder> {
        match self {
            Self::Known(process) if process.name == OWN_NAME => Some(process),
            Self::LikelyGateway(process) => Some(process),
            Self::Known(_) | Self::Hidden => None,
        }
    }
}

/// Who has taken a listen address.
pub fn listener(system: &Machine, address: SocketAddr, udp: bool) -> Option<SocketOwner> {
    // The kernel shows a UDP socket with no peer as closed.
    let (table, state) = if udp { ("udp", TcpState::Close) } else { ("tcp", TcpState::Listen) };
    let sockets = sockets(system, table, state);
    sockets.iter().find(|it| collide(it.local_address, address)).map(|it| owner(system, it))
}

/// Whether some interface has this IP address.
pub fn is_local(mut address: SocketAddr) -> bool {
    address.set_port(0);
    address.ip().is_unspecified()
        || !UdpSocket::bind(address).is_err_and(|e| e.kind() == ErrorKind::AddrNotAvailable)
}

/// Who on this machine has a TCP connection to one of `addresses`.
pub fn clients(system: &Machine, addresses: &[SocketAddr]) -> Vec<SocketOwner> {
    let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
    let mut sockets = sockets(system, "tcp", TcpState::Established);
    sockets.retain(|socket| addresses.iter().any(|to| plain(*to) == plain(socket.remote_address)));
    sockets.iter().map(|it| owner(system, it)).collect()
}

/// The UDP tables have the columns of the TCP ones.
fn sockets(system: &Machine, table: &str, state: TcpState) -> Vec<TcpNetEntry> {
    // Of these, the tables depend only on the byte order.
    let info = ExplicitSystemInfo {
        is_little_endian: cfg!(target_endian = "little"),
        boot_time_secs: 0,
        ticks_per_second: 0,
        page_size: 0,
    };
    let texts = ["", "6"].map(|version| system.read(&format!("/proc/net/{table}{version}")));
    let tables = texts.iter().flat_map(|text| TcpNetEntries::from_buf_read(text.as_bytes(), &info));
    tables.flat_map(|table| table.0).filter(|socket| socket.state == state).collect()
}

fn owner(system: &Machine, socket: &TcpNetEntry) -> SocketOwner {
    let link = format!("socket:[{}]", socket.inode).into();
    let mut owner = SocketOwner::Hidden;
    for process in system.processes() {
        let files = system.open_files(process.pid);
        if files.contains(&link) {
            return SocketOwner::Known(process);
        }
        let is_users = || system.ids(process.pid, "Uid:").first() == Some(&socket.uid);
        if files.is_empty() && process.name == OWN_NAME && is_users() {
            owner = SocketOwner::LikelyGateway(process);
        }
    }
    owner
}

/// `[::]` is taken to include IPv4, as it does by default. The tables do not say.
fn collide(one: SocketAddr, other: SocketAddr) -> bool {
    let covers =
        |a: IpAddr, b: IpAddr| a == b || a.is_unspecified() && (a.is_ipv6() || b.is_ipv4());
    let (a, b) = (one.ip().to_canonical(), other.ip().to_canonical());
    one.port() == other.port() && (covers(a, b) || covers(b, a))
}
