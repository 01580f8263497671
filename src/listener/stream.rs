//! Serves one TCP or TLS connection.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::server::TlsStream;

use super::codec::Codec;
use super::dispatch::Terms;
use super::reader::{Item, Reader};
use super::session::{Message, Session};
use crate::exchange::Departure;

/// How long a client may leave its replies unread, once the socket holds no more.
const WRITE_LIMIT: Duration = Duration::from_secs(30);

pub trait Transport: AsyncRead + AsyncWrite + Unpin {
    /// Completes when the connection is reset, without reading from it.
    async fn broken(&self);
}

impl Transport for TcpStream {
    async fn broken(&self) {
        let _ = self.ready(Interest::ERROR).await;
    }
}

impl Transport for Box<TlsStream<TcpStream>> {
    async fn broken(&self) {
        self.get_ref().0.broken().await;
    }
}

pub async fn serve(stream: impl Transport, codec: Codec, session: Session) {
    let reader = Reader::new(codec, Instant::now());
    let mut connection = Conversation { stream, codec, session, reader, output: Vec::new() };
    let Err(departure) = connection.converse().await;
    let Conversation { mut stream, mut session, .. } = connection;
    session.departure = departure;
    drop(session);
    // Tries once to say goodbye, which over TLS is a message.
    let _ = timeout(Duration::ZERO, stream.shutdown()).await;
}

/// Each step fails with the reason why the connection ends.
struct Conversation<S> {
    stream: S,
    codec: Codec,
    session: Session,
    reader: Reader,
    output: Vec<u8>,
}

impl<S: Transport> Conversation<S> {
    async fn converse(&mut self) -> Result<Infallible, Departure> {
        loop {
            self.session.handle.must_close().map_or(Ok(()), Err)?;
            self.submit_requests()?;
            let (was_full, awaited_all) = (!self.session.has_room(), self.session.awaits_all());
            if was_full || !self.reader.holds_replies() {
                self.send_replies().await?;
            }
            if !(was_full && self.session.has_room()) {
                self.wait().await?;
            } else if awaited_all {
                // What a client sent meanwhile belongs to its pipeline, unless it gives up.
                self.reader.resume(Instant::now());
            }
        }
    }

    fn submit_requests(&mut self) -> Result<(), Departure> {
        let (session, terms) = (&mut self.session, Terms::default());
        while session.has_room()
            && let Some(item) = self.reader.take()
        {
            match item {
                Item::Request(request) => session.submit(request, terms),
                Item::Superseding(request) => session.supersede(request),
                Item::GivenUp => session.give_up(),
                Item::WrongLength(request) => {
                    session.submit(request, Terms { wrong_length: true, ..terms })
                }
                Item::Bad(reason) => session.report(reason),
                Item::Close(why) => return Err(why),
            }
        }
        Ok(())
    }

    async fn send_replies(&mut self) -> Result<(), Departure> {
        self.output.clear();
        while let Some((request, reply)) = self.session.take_answer() {
            if let Some(pdu) = reply {
                self.codec.encode(&Message { pdu, ..request }, &mut self.output);
            }
        }
        if self.output.is_empty() {
            return Ok(());
        }
        let written = async {
            self.stream.write_all(&self.output).await?;
            self.stream.flush().await
        };
        tokio::select! {
            biased;
            result = written => result.map_err(|_| Departure::Reset),
            // The timer is made only if the write has to wait.
            () = async { sleep(WRITE_LIMIT).await } => Err(Departure::Stalled),
            why = self.session.handle.closed() => Err(why),
        }
    }

    /// Waits for an answer, bytes from the client, a word from the listener, or a time limit.
    async fn wait(&mut self) -> Result<(), Departure> {
        let Self { stream, session, reader, .. } = self;
        let handle = session.handle.clone();
        handle.must_close().map_or(Ok(()), Err)?;
        if reader.has_ended() && session.is_idle() {
            return Err(Departure::Closed);
        }
        let reading = !reader.has_ended() && session.has_room();
        let silence = reader.deadline().filter(|_| reading);
        let deadline = silence.or_else(|| session.idle_deadline(None));
        tokio::select! {
            biased;
            () = session.receive() => {}
            result = read(stream, reader.space(), reading) => {
                reader.received(result.map_err(|_| Departure::Reset)?, Instant::now());
                if reader.has_ended() {
                    session.half_close();
                }
            }
            () = handle.woken() => {}
            () = sleep_until_some(deadline) => reader.silent(silence.ok_or(Departure::Idle)?),
        }
        Ok(())
    }
}

/// While not `reading`, this only watches for a reset.
async fn read(stream: &mut impl Transport, buffer: &mut [u8], reading: bool) -> io::Result<usize> {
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
