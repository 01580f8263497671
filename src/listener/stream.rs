//! Serves one TCP or TLS connection.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::server::TlsStream;

use super::codec::Codec;
use super::reader::{Item, Reader};
use super::session::{Message, Session};
use crate::exchange::Departure;

/// How long a client may leave its replies unread, once the socket holds no more.
const WRITE_LIMIT: Duration = Duration::from_secs(30);

pub trait Stream: AsyncRead + AsyncWrite + Unpin {
    /// Completes when the connection is reset, without reading from it.
    async fn broken(&self);
}

impl Stream for TcpStream {
    async fn broken(&self) {
        let _ = self.ready(Interest::ERROR).await;
    }
}

impl Stream for Box<TlsStream<TcpStream>> {
    async fn broken(&self) {
        self.get_ref().0.broken().await;
    }
}

pub async fn serve(mut stream: impl Stream, codec: Codec, mut session: Session) {
    session.departure = converse(&mut stream, codec, &mut session).await;
    drop(session);
    // Tries once to say goodbye, which over TLS is a message.
    let _ = timeout(Duration::ZERO, stream.shutdown()).await;
}

async fn converse(stream: &mut impl Stream, codec: Codec, session: &mut Session) -> Departure {
    let seat = session.seat.clone();
    let (mut reader, mut output) = (Reader::new(codec, Instant::now()), Vec::new());
    loop {
        if let Some(why) = seat.must_go() {
            return why;
        }
        while session.has_room()
            && let Some(item) = reader.take()
        {
            match item {
                Item::Request(request) => session.submit(request),
                Item::Superseding(request) => session.supersede(request),
                Item::WrongLength(request) => session.refuse_length(request),
                Item::Bad(reason) => session.report(reason),
                Item::Close(why) => return why,
            }
        }
        let (had_room, awaited_all) = (session.has_room(), session.awaits_all());
        if !(had_room && reader.holds_replies()) {
            while let Some((request, reply)) = session.take_answer() {
                if let Some(pdu) = reply {
                    codec.encode(&Message { pdu, ..request }, &mut output);
                }
            }
        }
        if !output.is_empty() {
            let written = async {
                stream.write_all(&output).await?;
                stream.flush().await
            };
            let dismissed = async {
                while seat.must_go().is_none() {
                    seat.nudged().await;
                }
            };
            tokio::select! {
                biased;
                result = timeout(WRITE_LIMIT, written) => match result {
                    Ok(Ok(())) => output.clear(),
                    Ok(Err(_)) => return Departure::Reset,
                    Err(_) => return Departure::Stalled,
                },
                () = dismissed => {}
            }
        }
        if !had_room && session.has_room() {
            // What a client sent meanwhile belongs to its pipeline, unless it is one that gives up.
            if awaited_all {
                reader.resume(Instant::now());
            }
            continue;
        }
        if let Some(why) = seat.must_go() {
            return why;
        }
        if reader.has_ended() && session.is_idle() {
            return Departure::Closed;
        }

        let reading = !reader.has_ended() && session.has_room();
        let silence = reader.deadline().filter(|_| reading);
        let deadline = silence.or_else(|| session.idle_deadline(None));
        tokio::select! {
            biased;
            () = session.receive() => {}
            result = read(stream, reader.space(), reading) => {
                let Ok(count) = result else { return Departure::Reset };
                reader.received(count, Instant::now());
                if count == 0 {
                    session.half_close();
                }
            }
            () = seat.nudged() => {}
            () = sleep_until_some(deadline) => match silence {
                Some(at) => reader.silent(at),
                None => return Departure::Idle,
            },
        }
    }
}

/// While not `reading`, this only watches for a reset.
async fn read(stream: &mut impl Stream, buffer: &mut [u8], reading: bool) -> io::Result<usize> {
    if !reading {
        stream.broken().await;
        return Err(ErrorKind::ConnectionReset.into());
    }
    match stream.read(buffer).await {
        // Many TLS clients close without saying so first.
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
        other => other,
    }
}

pub async fn sleep_until_some(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
