//! Serves one TCP or TLS connection.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::server::TlsStream;

use super::codec::{Codec, Decoded};
use super::session::Session;
use crate::exchange::{Departure, Rejection};

/// How long a frame may stay half sent.
const FRAME_LIMIT: Duration = Duration::from_secs(10);
/// A whole request that still lacks bytes by its MBAP length after this long has a wrong one.
const LENGTH_LIMIT: Duration = Duration::from_millis(500);
/// How long a client may leave its replies unread, once the socket holds no more.
const WRITE_LIMIT: Duration = Duration::from_secs(30);
/// More than any frame, so that a full buffer always decodes to something.
const BUFFER: usize = 512;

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
    let (mut input, mut filled, mut output) = ([0; BUFFER], 0, Vec::new());
    let (mut ended, mut paused) = (false, false);
    // When the frame at the start of `input` began to be awaited, and when bytes last came.
    let (mut began, mut heard) = (Instant::now(), Instant::now());
    loop {
        if let Some(why) = seat.must_go() {
            return why;
        }
        while filled > 0 && session.has_room() {
            let wrong_length = codec.has_wrong_length(&input[..filled]);
            let size = match codec.decode(&input[..filled], paused || ended) {
                Decoded::Request(request, size) if wrong_length => {
                    session.refuse_length(request);
                    size
                }
                Decoded::Request(request, size) => {
                    session.submit(request);
                    size
                }
                Decoded::Skip(size) => {
                    session.report(Rejection::NotModbus);
                    size
                }
                Decoded::Incomplete => {
                    if wrong_length && (paused || ended) {
                        session.report(Rejection::StreamLength);
                    }
                    break;
                }
                Decoded::NotModbus => {
                    if wrong_length {
                        session.report(Rejection::StreamLength);
                    }
                    return Departure::NotModbus;
                }
            };
            input.copy_within(size..filled, 0);
            (filled, began) = (filled - size, Instant::now());
        }
        let had_room = session.has_room();
        while let Some(reply) = session.take_reply() {
            codec.encode(&reply, &mut output);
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
            // The time for which we did not read is not the client's delay.
            (began, heard) = (Instant::now(), Instant::now());
            continue;
        }
        if let Some(why) = seat.must_go() {
            return why;
        }
        if ended && session.is_idle() {
            return Departure::Closed;
        }

        let reading = !ended && session.has_room();
        let (deadline, lapse) = match filled {
            1.. if reading && codec == Codec::Rtu && !paused => (Some(heard + Codec::PAUSE), None),
            1.. if reading && !paused => {
                (Some((heard + LENGTH_LIMIT).min(began + FRAME_LIMIT)), None)
            }
            1.. if reading => (Some(began + FRAME_LIMIT), Some(Departure::Stalled)),
            _ => (session.idle_deadline(None), Some(Departure::Idle)),
        };
        tokio::select! {
            biased;
            () = session.receive() => {}
            result = read(stream, &mut input[filled..], reading) => match result {
                Ok(0) => {
                    ended = true;
                    session.half_close();
                }
                Ok(count) => {
                    (heard, paused) = (Instant::now(), false);
                    began = if filled == 0 { heard } else { began };
                    filled += count;
                }
                Err(_) => return Departure::Reset,
            },
            () = seat.nudged() => {}
            () = sleep_until_some(deadline) => match lapse {
                Some(why) => return why,
                None => paused = true,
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
