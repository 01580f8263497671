//! A Modbus TCP device that answers at once.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use socket2::SockRef;

use crate::{Result, slaves};

/// Dropping it stops it from taking connections.
pub struct Device {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl Device {
    pub fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let accepting = listener.try_clone()?;
        thread::spawn(move || {
            while let Ok((stream, _)) = accepting.accept() {
                thread::spawn(move || serve(stream));
            }
        });
        Ok(Self { address: listener.local_addr()?, listener })
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn serve(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut request = [0; 12];
    loop {
        stream.read_exact(&mut request)?;
        let [.., unit, _, high, low, _, count] = request;
        let reply = slaves::over_tcp(&request, unit, u16::from_be_bytes([high, low]), count);
        stream.write_all(&reply)?;
    }
}
