//! The bodies of the fuzz targets in `fuzz/`. They are here to reach what the crate keeps private,
//! and `cargo test` runs each on seeded input.

use std::time::{Duration, Instant};

use crate::bus::{Action, Engine, Job};
use crate::config::{self, Config, Priority};
use crate::exchange::{Client, Outcome, Peer};
use crate::listener::serial;
use crate::overhear::Overhearer;
use crate::protocol::{Framing, ascii, mbap, reply, request, rtu, word};
use crate::route::{Decision, Router};

fn site(keys: &str) -> Config {
    site_on("x", keys)
}

fn site_on(device: &str, keys: &str) -> Config {
    config::parse_bytes(format!("[bus.main]\ndevice = \"{device}\"\n{keys}").as_bytes())
        .expect("it is valid")
}

/// What a client can send: MBAP and RTU streams, and the requests in them up to their routing.
pub fn client_stream(mut stream: &[u8]) {
    thread_local! {
        static ROUTER: Router = Router::new(site(
            "strict = false\n[listener.l]\nrules = [\"r\"]\n\
             [rule.r]\nfunctions = [\"read\", \"write\"]\noffsets = \"0-99\"\n[slave.s]\nunit = 1\n\
             [map.a]\nunit = \"2-4\"\ntable = \"coil\"\noffsets = \"0-2\"\nslave = \"s\"\n\
             [map.b]\nunit = \"2-4\"\ntable = \"coil\"\noffsets = \"3-999\"\nslave = \"s\"",
        ));
    }
    if let rtu::Request::Whole { address, pdu } = rtu::next_request(stream, true) {
        assert!(stream.starts_with(&rtu::encode(address, pdu)));
    }
    let client =
        Client { id: 0, listener: "l".into(), address: Peer::Serial("x".into()), role: None };
    while let Ok(Some(frame)) = mbap::Frame::decode(stream) {
        let mut again = Vec::new();
        frame.encode(&mut again);
        assert_eq!(again, stream[..frame.size()]);
        let decision = ROUTER.with(|router| {
            router.decide(&router.config().listeners[0], &client, frame.unit, frame.pdu)
        });
        let inside = request::spans(frame.pdu).all(|span| *span.offsets().end() <= 99);
        let refused = matches!(decision, Decision::Refuse(..));
        assert!(refused || inside && request::is_well_formed(frame.pdu));
        stream = &stream[frame.size()..];
    }
}

/// What a line or a network device can deliver. The input is a byte of settings, an address, a
/// request, and then pieces, each with a byte that gives its length and says whether to frame it and to pause.
pub fn line_bytes(input: &[u8]) {
    const KEYS: [&str; 4] =
        ["echo = true", "strict = false", "framing = \"ascii\"", "broadcast = \"await-reply\""];
    thread_local! {
        static SITES: Vec<Config> = (0..16)
            .map(|chosen| (0..4).filter(|bit| chosen >> bit & 1 == 1).map(|bit| KEYS[bit]).collect::<Vec<_>>())
            .map(|keys| site(&keys.join("\n")))
            .chain(["", "strict = false", "transaction_ids = \"ignore\""].map(|keys| site_on("tcp://x:1", keys)))
            .chain(["", "strict = false"].map(|keys| site_on("rtu-over-tcp://x:1", keys)))
            .collect();
    }
    let &[settings, address, length, ref rest @ ..] = input else { return };
    let Some((asked @ [_, ..], mut rest)) = rest.split_at_checked(usize::from(length).min(253))
    else {
        return;
    };
    let bus = SITES.with(|sites| sites[usize::from(settings) % sites.len()].buses[0].clone());
    let mut now = Instant::now();
    let mut engine = Engine::new(bus.clone(), now);
    engine.link_opened(now);
    for _ in 0..2 {
        let (request, profile) = (asked.to_vec().into(), bus.defaults.clone());
        engine.submit(
            Job {
                ticket: (),
                client: 0,
                priority: Priority::Normal,
                address,
                request,
                profile,
                received: now,
                not_after: None,
            },
            now,
        );
    }
    now += Duration::from_millis(10);
    let (mut delivered, mut id) = (Vec::new(), 0);
    loop {
        let due = match engine.poll(now) {
            Action::Wait(due) => due,
            Action::Transmit(crate::link::Outgoing { bytes: frame, .. }) => {
                id = word(&frame, 0).unwrap_or(0);
                engine.sent_until(now);
                continue;
            }
            Action::Reopen => {
                engine.link_opening(now);
                engine.link_opened(now);
                continue;
            }
        };
        let Some((&control, after)) = rest.split_first() else {
            let Some(due) = due else { break };
            assert!(due > now);
            now = due;
            continue;
        };
        let (piece, after) = after.split_at(after.len().min(usize::from(control & 0x3F) + 1));
        let piece = match piece {
            [from, pdu @ ..] if control & 0x40 != 0 => bus.framing.encode_with_id(id, *from, pdu),
            _ => piece.to_vec(),
        };
        if !piece.is_empty() {
            engine.receive(&piece, now);
        }
        delivered.extend(piece);
        now += Duration::from_millis(if control & 0x80 != 0 { 200 } else { 1 });
        rest = after;
    }
    assert_eq!(engine.answers.len(), 2);
    for (_, answer) in engine.answers {
        let (Outcome::Ok | Outcome::Exception, Some(pdu)) = (answer.outcome, answer.reply) else {
            continue;
        };
        assert!(pdu[0] == asked[0] || pdu[0] == asked[0] | 0x80);
        assert!(!bus.defaults.strict || reply::fits(asked, &pdu));
        let size = bus.framing.encode(address, &pdu).len();
        let decode = |frame: &[u8]| match bus.framing {
            Framing::Rtu => rtu::decode(frame).map(|(from, pdu)| (from, pdu.to_vec())),
            Framing::Ascii => ascii::decode(frame),
            Framing::Mbap => match *frame {
                // Some devices give an exception a length of 4, with or without a spare byte.
                [_, _, 0, 0, 0, 4, unit, function @ 0x80..=0xFF, code] => {
                    Some((unit, vec![function, code]))
                }
                _ => mbap::Frame::decode(frame).ok()?.map(|f| (f.unit, f.pdu.to_vec())),
            },
        };
        let mut frames = delivered.windows(size).filter_map(decode);
        assert!(frames.any(|(from, found)| found == pdu && (from == address || address == 0)));
    }
}

/// What a serial master's line can deliver. The input is pieces, each with a byte that gives its
/// length and says whether to frame it and to pause. Each request is answered with its own bytes.
pub fn master_line(mut input: &[u8]) {
    thread_local! {
        static SITE: Config = site("[listener.l]\nprotocol = \"rtu\"\ndevice = \"y\"\nunits = \"0-3\"");
    }
    let config = SITE.with(|site| site.listeners[0].serial.clone()).expect("it is serial");
    let (mut now, t35) = (Instant::now(), config.port.speed.t35());
    let (mut responder, mut delivered) = (serial::Responder::new(config, 0, now), Vec::new());
    let mut asked = None;
    while let Some((&control, after)) = input.split_first() {
        let (piece, after) = after.split_at(after.len().min(usize::from(control & 0x3F) + 1));
        let piece = match piece {
            [to, pdu @ ..] if control & 0x40 != 0 => rtu::encode(*to, pdu),
            _ => piece.to_vec(),
        };
        responder.receive(&piece, now);
        delivered.extend(piece);
        let (heard, pause) = (now, if control & 0x80 != 0 { 200 } else { 1 });
        let until = now + Duration::from_millis(pause);
        while now < until {
            let action = responder.poll(now);
            let notices = std::mem::take(&mut responder.notices);
            match action {
                serial::Instruction::Transmit(frame) => {
                    assert!(Some(frame) == asked.take() && now >= heard + t35);
                    responder.sent(now);
                }
                serial::Instruction::Wait(due) if notices.is_empty() => {
                    assert!(due > now);
                    now = due.min(until);
                }
                serial::Instruction::Wait(_) => {}
                serial::Instruction::Reopen => panic!("no pause here is that long"),
            }
            for notice in notices {
                if let serial::Notice::Request { number, address, pdu, .. } = notice {
                    let request = rtu::encode(address, &pdu);
                    // It must be the last thing heard, but for a stray byte.
                    let end = delivered.len() - usize::from(!delivered.ends_with(&request));
                    assert!((1..=3).contains(&address) && delivered[..end].ends_with(&request));
                    asked = Some(request);
                    responder.answer(number, Some(pdu));
                }
            }
        }
        input = after;
    }
}

/// A line that another master drives. The input is a byte that chooses the framing, and then pieces,
/// each with a byte that gives its length and says whether to frame it and to pause.
pub fn overheard_line(input: &[u8]) {
    thread_local! {
        static SITES: [Config; 2] = ["rtu", "ascii"]
            .map(|framing| site(&format!("listen_only = true\ncache = \"1h\"\nframing = \"{framing}\"")));
    }
    let Some((&chosen, mut input)) = input.split_first() else { return };
    let bus = SITES.with(|sites| sites[usize::from(chosen & 1)].buses[0].clone());
    let (framing, mut overhearer) = (bus.framing, Overhearer::new(bus));
    let (mut line, mut now) = (Vec::new(), Instant::now());
    while let Some((&control, rest)) = input.split_first() {
        let (piece, after) = rest.split_at(rest.len().min(usize::from(control & 0x3F) + 1));
        let bytes = match piece {
            [address, pdu @ ..] if control & 0x40 != 0 => framing.encode(*address, pdu),
            _ => piece.to_vec(),
        };
        overhearer.receive(&bytes, now);
        line.extend(bytes);
        now += Duration::from_millis(if control & 0x80 != 0 { 1000 } else { 1 });
        overhearer.settle(now);
        input = after;
    }
    let counts = overhearer.counts();
    let uncut = line.len() as u64 - counts.frame_bytes - counts.noise_bytes;
    assert!(uncut <= 3 * rtu::MAX_FRAME as u64, "{uncut} bytes are held");
    // Whatever is served of a read that was the only one for its slave stood right behind that read.
    let polls = overhearer.hearing().polls;
    for poll in &polls {
        let read = request::simple(poll.table as u8, poll.offset, poll.count);
        let Some(reply) = overhearer.reply(poll.address, &read, Duration::MAX, now) else {
            continue;
        };
        assert!(reply::fits(&read, &reply));
        let is_alone = polls.iter().filter(|other| other.address == poll.address).count() == 1;
        if is_alone && framing == Framing::Rtu && !poll.table.has_bits() {
            let pair =
                [rtu::encode(poll.address, &read), rtu::encode(poll.address, &reply)].concat();
            assert!(line.windows(pair.len()).any(|bytes| bytes == pair));
        }
    }
}

/// A file is refused with a message, or its settings in effect read back as themselves.
pub fn config_file(bytes: &[u8]) {
    match config::parse_bytes(bytes) {
        Err(error) => assert!(!error.to_string().is_empty()),
        Ok(first) => {
            let second = config::parse_bytes(first.effective.as_bytes()).expect("its own output");
            assert_eq!((first.buses, first.slaves), (second.buses, second.slaves));
            assert_eq!(first.maps, second.maps);
            assert_eq!(
                (first.listeners, first.http, first.log),
                (second.listeners, second.http, second.log)
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    /// Small numbers make lengths, addresses and function codes agree more often.
    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![4 => 0..8u8, 1 => 0x40..0x48u8, 1 => any::<u8>()], 0..120)
    }

    #[test]
    fn an_exception_with_a_spare_byte_is_a_true_reply() {
        super::line_bytes(&crate::protocol::hex("10 01 01 41 43 01 C1 02 00"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn any_request_is_routed_or_refused(pdu in bytes(), rest in bytes()) {
            super::client_stream(&[&[0, 1, 0, 0, 0, pdu.len() as u8][..], &pdu, &rest].concat());
        }

        #[test]
        fn any_bytes_on_the_line_give_a_true_reply_or_none(input in bytes()) {
            super::line_bytes(&input);
        }

        #[test]
        fn a_serial_master_gets_replies_only_to_what_it_asked(pieces in vec((0..4u8, bytes()), 0..8)) {
            let piece = |(kind, bytes): &(u8, Vec<u8>)| {
                let bytes = &bytes[..bytes.len().min(6 + bytes.len() % 3)];
                [&[kind << 6 | bytes.len().saturating_sub(1) as u8][..], bytes].concat()
            };
            super::master_line(&pieces.iter().flat_map(piece).collect::<Vec<_>>());
        }

        #[test]
        fn only_what_followed_its_request_is_overheard(framing in 0..2u8, pieces in vec((0..6u8, bytes()), 0..12)) {
            let piece = |(kind, bytes): &(u8, Vec<u8>)| match kind {
                4 => vec![0x45, 1, 3, 0, 0, 0, 1],
                5 => vec![0x44, 1, 3, 2, 0, bytes.len() as u8],
                _ => [&[kind << 6 | (bytes.len() % 9) as u8][..], &[&bytes[..], &[0]].concat()[..=bytes.len() % 9]].concat(),
            };
            super::overheard_line(&[vec![framing], pieces.iter().flat_map(piece).collect()].concat());
        }

        #[test]
        fn a_damaged_file_is_read_or_refused(changes in vec((any::<Index>(), any::<u8>()), 1..4)) {
            let mut file = std::fs::read("config/devices.toml").unwrap();
            changes.into_iter().for_each(|(at, byte)| *at.get_mut(&mut file) = byte);
            super::config_file(&file);
        }
    }
}
