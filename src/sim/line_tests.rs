use std::fs::File;
use std::io::{Read, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::termios::{self, OptionalActions};

use super::line::receiver::Receiver;
use super::line::{Burst, HeardFrame, Options, SimulatedLine, t35, wire_time};

const RECORD: Options =
    Options { baud: 9600, echo: false, receiver: None, spacing: 0.0, record: true };

fn open(line: &SimulatedLine) -> File {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    eventually(|| rustix::fs::open(line.path(), flags, Mode::empty()).ok()).into()
}

fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    for _ in 0..2000 {
        match attempt() {
            Some(value) => return value,
            None => sleep(Duration::from_millis(5)),
        }
    }
    panic!("it never happened");
}

fn heard(line: &SimulatedLine, count: usize) -> Vec<HeardFrame> {
    eventually(|| Some(line.heard()).filter(|heard| heard.len() == count))
}

fn ask(port: &mut File, request: &[u8], length: usize) -> Vec<u8> {
    port.write_all(request).unwrap();
    let mut reply = vec![0; length];
    port.read_exact(&mut reply).unwrap();
    reply
}

fn sevens(count: usize) -> impl FnMut(&[u8]) -> Vec<Burst> {
    move |_| vec![Burst { silence: Duration::ZERO, bytes: vec![7; count] }]
}

#[test]
fn a_transaction_takes_its_wire_time_and_the_next_gap_is_measured() {
    let line = SimulatedLine::plug(RECORD, sevens(21)).unwrap();
    let (mut port, start) = (open(&line), Instant::now());
    assert_eq!(ask(&mut port, &[1; 8], 21), [7; 21]);
    assert!(start.elapsed() >= wire_time(9600, 29) + t35(9600));
    sleep(Duration::from_millis(10));
    ask(&mut port, &[2; 8], 21);
    let second = &heard(&line, 2)[1];
    assert_eq!(second.frame, [2; 8]);
    assert!(second.gap.unwrap() >= Duration::from_millis(10));
    assert!(second.gap.unwrap() <= start.elapsed() - wire_time(9600, 58));
}

#[test]
fn a_request_sent_into_a_reply_collides_and_reaches_no_slave() {
    let (tell, told) = std::sync::mpsc::channel();
    // Seconds between its bytes, so that a busy machine does not cut the reply off.
    let line = SimulatedLine::plug(Options { spacing: 9000.0, ..RECORD }, move |frame| {
        tell.send(frame.to_vec()).unwrap();
        sevens(2)(frame)
    })
    .unwrap();
    let mut port = open(&line);
    ask(&mut port, &[1], 1);
    port.write_all(&[2]).unwrap();
    assert_eq!(heard(&line, 2)[1].gap, None);
    drop(line);
    assert_eq!(told.iter().collect::<Vec<_>>(), [[1]]);
}

#[test]
fn an_echo_comes_before_the_reply_and_usb_delivers_in_lumps() {
    let line = SimulatedLine::plug(
        Options { echo: true, receiver: Some(Receiver::FTDI), ..RECORD },
        sevens(60),
    )
    .unwrap();
    let mut port = open(&line);
    port.write_all(&[1, 2, 3]).unwrap();
    let (mut received, mut reads, mut buffer) = (Vec::<u8>::new(), 0, [0; 64]);
    while received.len() < 63 {
        let count = port.read(&mut buffer).unwrap();
        received.extend(&buffer[..count]);
        reads += 1;
    }
    assert_eq!(received, [&[1, 2, 3][..], &[7; 60]].concat());
    assert!(reads <= 8, "{reads} reads");
}

#[test]
fn a_fifo_holds_spaced_bytes_back_and_its_delay_counts_as_idle_time() {
    let options = Options { receiver: Some(Receiver::PL011), spacing: 1.5, ..RECORD };
    let line = SimulatedLine::plug(options, sevens(21)).unwrap();
    let (mut port, start) = (open(&line), Instant::now());
    ask(&mut port, &[1; 8], 1);
    assert!(start.elapsed() >= wire_time(9600, 8 + 16 + 22) + t35(9600));
    port.read_exact(&mut [0; 20]).unwrap();
    assert!(start.elapsed() >= wire_time(9600, 8 + 21 + 30 + 3) + t35(9600));
    port.write_all(&[2]).unwrap();
    assert!(heard(&line, 2)[1].gap.unwrap() >= wire_time(9600, 3));
}

#[test]
fn a_request_collides_with_a_reply_that_the_receiver_still_holds() {
    let receiver = Some(Receiver::Fifo { level: 4000, idle_bits: 32 });
    let line =
        SimulatedLine::plug(Options { receiver, baud: 1200, ..RECORD }, sevens(4000)).unwrap();
    let mut port = open(&line);
    port.write_all(&[1]).unwrap();
    heard(&line, 1);
    port.write_all(&[2]).unwrap();
    assert_eq!(heard(&line, 2)[1].gap, None);
    assert_eq!(rustix::io::ioctl_fionread(&port), Ok(0));
}

#[test]
fn a_locked_port_can_be_closed_and_opened_again_at_another_rate() {
    let line = SimulatedLine::plug(RECORD, sevens(1)).unwrap();
    for baud in [14400, 256_000] {
        let mut port = open(&line);
        termios::ioctl_tiocexcl(&port).unwrap();
        rustix::fs::flock(&port, FlockOperation::LockExclusive).unwrap();
        let mut settings = termios::tcgetattr(&port).unwrap();
        settings.set_speed(baud).unwrap();
        termios::tcsetattr(&port, OptionalActions::Now, &settings).unwrap();
        assert_eq!(ask(&mut port, &[1], 1), [7]);
        assert_eq!(line.heard().pop().unwrap().baud, baud);
    }
}

#[test]
fn dropping_the_line_unplugs_the_port() {
    let line = SimulatedLine::plug(Options::default(), sevens(1)).unwrap();
    let mut port = open(&line);
    drop(line);
    eventually(|| port.write_all(&[1]).err());
}

#[test]
fn a_request_after_the_simulator_stalled_inside_a_reply_is_no_collision() {
    let (tell, told) = std::sync::mpsc::channel();
    let line = SimulatedLine::plug(RECORD, move |frame| match frame[0] {
        1 => vec![Burst { silence: Duration::from_millis(500), bytes: vec![7; 4000] }],
        2 => {
            tell.send(()).unwrap();
            sleep(Duration::from_millis(500));
            Vec::new()
        }
        _ => Vec::new(),
    })
    .unwrap();
    let mut port = open(&line);
    port.write_all(&[1]).unwrap();
    heard(&line, 1);
    // It begins before the reply does, and ends inside it.
    port.write_all(&[2; 600]).unwrap();
    told.recv_timeout(Duration::from_secs(20)).unwrap();
    port.write_all(&[3]).unwrap();
    assert!(heard(&line, 3)[2].gap.is_some());
}
