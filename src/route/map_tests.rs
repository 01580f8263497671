//! Maps against a plain array, and the order of their parts while slaves fail.

use fastrand::Rng;

use super::*;
use crate::exchange::{Answer, Outcome, Peer};
use crate::protocol::request::{multiple, simple};
use crate::protocol::{hex, pack_bits, unpack_bits, word};
use crate::testing::config;

/// Slaves `s1` to `s4`, by turns on two buses, and `maps` of unit 9. Each is a table, offsets, the
/// slave's number, its table and its offset.
fn router(maps: &[(&str, String, u8, &str, u32)]) -> Router {
    let mut text =
        "bit_offsets = \"0-65535\"\n[bus.b]\ndevice = \"/b\"\nbit_offsets = \"0-65535\"\n"
            .to_owned();
    for unit in 1..=4 {
        text += &format!("[slave.s{unit}]\nunit = {unit}\nbus = {:?}\n", ["main", "b"][unit % 2]);
    }
    for (index, (table, offsets, slave, theirs, offset)) in maps.iter().enumerate() {
        text += &format!(
            "[map.m{index}]\nunit = 9\ntable = {table:?}\noffsets = {offsets:?}\nslave = \"s{slave}\"\n\
             slave_table = {theirs:?}\nslave_offset = {offset}\n"
        );
    }
    Router::new(config(&text))
}

fn push<T>(
    router: &Router,
    backlog: &mut Backlog<T>,
    context: T,
    unit: u8,
    pdu: &[u8],
) -> Result<(), Refusal> {
    let client =
        Client { id: 1, listener: "main".into(), address: Peer::Serial("x".into()), role: None };
    let whole = bytes::Bytes::copy_from_slice(pdu);
    match router.decide(&router.config().listeners[0], &client, unit, pdu) {
        Decision::Split(parts) => backlog.push(context, parts, Some(whole)),
        Decision::Forward(route) => {
            backlog.push(context, vec![Part::whole(route, unit, whole)], None)
        }
        Decision::Refuse(refusal, _) => return Err(refusal),
        Decision::Status(_) => panic!("no status unit is set"),
    }
    Ok(())
}

fn ok(reply: Vec<u8>) -> Answer {
    Answer::local(Outcome::Ok, Some(reply.into()))
}

/// The answer to a request to unit 9, if `slaves` answer its parts.
fn ask(
    router: &Router,
    pdu: &[u8],
    mut slaves: impl FnMut(&Part) -> Answer,
) -> Result<Answer, Refusal> {
    let mut backlog = Backlog::new();
    push(router, &mut backlog, (), 9, pdu)?;
    while let Some((number, (), part)) = backlog.next_part() {
        assert!(request::is_well_formed(&part.pdu), "{part:?}");
        let answer = slaves(part);
        backlog.answered(number, answer);
    }
    Ok(backlog.take_finished().unwrap().answer)
}

/// A slave's reply from a plain array, which has a word even for each bit.
fn serve(array: &mut [u16], pdu: &[u8]) -> Vec<u8> {
    let (first, count) = (usize::from(word(pdu, 1).unwrap()), word(pdu, 3).unwrap());
    let items = &mut array[first..][..if matches!(pdu[0], 5 | 6) { 1 } else { count.into() }];
    let counted = |data: Vec<u8>| [vec![pdu[0], data.len() as u8], data].concat();
    match pdu[0] {
        1 | 2 => return counted(pack_bits(items.iter().map(|item| item & 1 == 1))),
        3 | 4 => return counted(items.iter().flat_map(|item| item.to_be_bytes()).collect()),
        5 => items[0] = (count == 0xFF00).into(),
        6 => items[0] = count,
        15 => items.iter_mut().zip(unpack_bits(&pdu[6..])).for_each(|(it, bit)| *it = bit.into()),
        _ => {
            items.iter_mut().zip((6..).step_by(2)).for_each(|(it, at)| *it = word(pdu, at).unwrap())
        }
    }
    pdu[..5].to_vec()
}

/// Four ranges that touch, with the third kept in `third`, as a plain array and as four slaves.
/// Every request must get the same reply from both, and leave the same contents.
fn compare(rng: &mut Rng, table: &str, third: &str, sizes: [usize; 4], requests: &[Vec<u8>]) {
    let in_registers = table == "coil" && third == "holding";
    let (mut maps, mut places) = (Vec::new(), Vec::new());
    for (slave, size) in sizes.into_iter().enumerate() {
        let (first, offset, packed) = (places.len(), rng.usize(..20), in_registers && slave == 2);
        let (theirs, range) =
            (if slave == 2 { third } else { table }, format!("{first}-{}", first + size - 1));
        maps.push((table, range, slave as u8 + 1, theirs, offset as u32));
        let place =
            |n| if packed { (slave, offset + n / 16, n % 16) } else { (slave, offset + n, 0) };
        places.extend((0..size).map(place));
    }
    rng.shuffle(&mut maps);
    let (router, mask) = (router(&maps), if table == "coil" { 1 } else { u16::MAX });
    let mut slaves = sizes.map(|size| (0..size + 20).map(|_| rng.u16(..)).collect::<Vec<_>>());
    let gather = |slaves: &[Vec<u16>; 4]| -> Vec<u16> {
        places.iter().map(|&(slave, at, bit)| slaves[slave][at] >> bit & mask).collect()
    };
    let mut plain = gather(&slaves);
    for pdu in requests {
        let answer =
            ask(&router, pdu, |part| ok(serve(&mut slaves[usize::from(part.unit) - 1], &part.pdu)));
        let span = request::spans(pdu).next().unwrap();
        let touched = places.get(usize::from(span.first)..=*span.offsets().end() as usize);
        let read_only = |place: &(usize, usize, usize)| place.0 == 2 && third != table;
        let refused = touched.is_none_or(|places| span.writes && places.iter().any(read_only));
        let wanted = if refused { Err(Refusal::MapOffsets) } else { Ok(serve(&mut plain, pdu)) };
        assert_eq!(answer.map(|it| it.reply.unwrap().to_vec()), wanted, "{pdu:?} in {maps:?}");
        assert!(!span.writes || gather(&slaves) == plain, "{pdu:?} in {maps:?}");
    }
}

#[test]
fn bits_are_as_in_a_plain_array_at_every_alignment() {
    let rng = &mut Rng::with_seed(14);
    for (shift, third) in (1..=8).flat_map(|n| ["coil", "discrete", "holding"].map(|it| (n, it))) {
        let (sizes, mut requests) =
            ([shift, rng.usize(1..10), rng.usize(17..24), rng.usize(1..10)], Vec::new());
        let end = sizes.iter().sum::<usize>() as u16 + 1;
        for first in 0..end {
            requests.push(simple(5, first, if rng.bool() { 0xFF00 } else { 0 }));
            for count in 1..=end - first {
                let data = pack_bits((0..count).map(|_| rng.bool()));
                requests.extend([multiple(15, first, count, &data), simple(1, first, count)]);
            }
        }
        compare(rng, "coil", third, sizes, &requests);
    }
}

#[test]
fn registers_are_as_in_a_plain_array() {
    let (rng, mut requests) = (&mut Rng::with_seed(14), Vec::new());
    for (first, count) in (0..16).flat_map(|first| (1..=16 - first).map(move |n| (first, n))) {
        let data: Vec<u8> = (0..2 * count).map(|_| rng.u8(..)).collect();
        let single = simple(6, first, rng.u16(..));
        requests.extend([multiple(16, first, count, &data), single, simple(3, first, count)]);
    }
    for third in ["holding", "input"] {
        compare(rng, "holding", third, [1, 5, 4, 5], &requests);
    }
}

#[test]
fn the_longest_requests_are_cut_to_legal_parts() {
    let rng = &mut Rng::with_seed(14);
    let longest = |first| [simple(1, first, 2000), multiple(15, first, 1968, &[0xA5; 246])];
    for third in ["coil", "holding"] {
        compare(rng, "coil", third, [1, 1, 2100, 1], &Vec::from_iter((0..20).flat_map(longest)));
    }
}

fn four_registers() -> Router {
    router(&[1, 2, 3, 4].map(|n| ("holding", (n - 1).to_string(), n, "holding", 0)))
}

#[test]
fn what_a_map_cannot_serve_is_refused_whole() {
    let router = four_registers();
    for (pdu, refusal) in [
        ("17 0000 0001 0000 0001 02 0001", Refusal::MapFunction),
        ("41", Refusal::MapFunction),
        ("03 0000 0000", Refusal::MapMalformed),
        ("06 0000 0000 0001", Refusal::MapMalformed),
        ("10 0000 0002 04 0001", Refusal::WrongLength),
        ("03 0000 0005", Refusal::MapOffsets),
        ("03 FFFF 0002", Refusal::MapOffsets),
        ("04 0000 0001", Refusal::MapOffsets),
    ] {
        assert_eq!(ask(&router, &hex(pdu), |_| unreachable!()).unwrap_err(), refusal, "{pdu}");
    }
}

#[test]
fn a_reply_of_an_odd_size_gives_no_value() {
    for reply in ["03 04 0001 0002", "03 01 00", "03", "04 02 0001"] {
        let answer = ask(&four_registers(), &simple(3, 0, 2), |_| ok(hex(reply))).unwrap();
        assert_eq!((answer.outcome, answer.reply), (Outcome::Damaged, Some(hex("83 0B").into())));
    }
}

#[derive(Default)]
struct History {
    writes: bool,
    slaves: Vec<u8>,
    asked: Vec<u8>,
    /// For each part that has been answered, its exception.
    codes: Vec<Option<u8>>,
}

/// Each bus answers in the order that it was given, the two buses in any order, and requests keep
/// arriving.
#[test]
fn each_part_goes_at_most_once_and_in_order_whatever_fails() {
    let (router, mut partial, mut side_by_side) = (four_registers(), 0, 0);
    for seed in 0..2000 {
        let (mut rng, mut backlog) = (Rng::with_seed(seed), Backlog::new());
        let mut buses: [std::collections::VecDeque<(u64, usize, Part)>; 2] = Default::default();
        let mut all: Vec<History> = Vec::new();
        let (mut finished, mut latest) = (Vec::new(), [0; 2]);
        while finished.len() < 8 {
            let idle = buses.iter().all(|bus| bus.is_empty());
            assert!(!idle || finished.len() == all.len(), "seed {seed}: nothing moves");
            if all.len() < 8 && rng.bool() {
                let (writes, mapped, first) = (rng.bool(), rng.bool(), rng.u8(..4));
                let count = if mapped { rng.u8(1..=4 - first) } else { 1 };
                let (at, n, data) = (first.into(), count.into(), vec![0; 2 * usize::from(count)]);
                let pdu = if writes { multiple(16, at, n, &data) } else { simple(3, at, n) };
                push(&router, &mut backlog, all.len(), if mapped { 9 } else { first + 1 }, &pdu)
                    .unwrap();
                let slaves = (first + 1..=first + count).collect();
                all.push(History { writes, slaves, ..History::default() });
            } else if let Some((number, index, part)) = buses[rng.usize(..2)].pop_front() {
                let failures =
                    [(Outcome::Busy, 6), (Outcome::Exception, 6), (Outcome::Timeout, 11)];
                let failure = rng.choice(failures).filter(|_| rng.u8(..5) == 0);
                all[index].codes.push(failure.map(|(_, code)| code));
                backlog.answered(
                    number,
                    match failure {
                        Some((outcome, code)) => {
                            Answer::local(outcome, Some(exception::reply(&part.pdu, code)))
                        }
                        None => ok(serve(&mut [0; 4], &part.pdu)),
                    },
                );
            }
            while let Some(Finished { context, answer, .. }) = backlog.take_finished() {
                let History { writes, slaves, asked, codes } = &all[context];
                let some_written = *writes && codes[0].is_none();
                let failure = codes.iter().find_map(|code| *code);
                let wanted = failure.map(|code| if some_written && code == 6 { 4 } else { code });
                assert_eq!(exception::code(&answer.reply.unwrap()), wanted, "seed {seed}");
                assert_eq!(answer.outcome == Outcome::Partial, some_written && failure.is_some());
                assert!(failure.is_some() || asked.len() == slaves.len(), "seed {seed}");
                partial += usize::from(answer.outcome == Outcome::Partial);
                finished.push(context);
            }
            while let Some((number, &index, part)) = backlog.next_part() {
                let is_open_write =
                    |n: usize| all[n].writes && all[n].slaves.len() > 1 && !finished.contains(&n);
                assert!(!(0..index).any(is_open_write), "seed {seed}: a write was overtaken");
                let (bus, History { writes, slaves, asked, codes }) =
                    (part.route.bus, &mut all[index]);
                assert!(
                    std::mem::replace(&mut latest[bus], index) <= index,
                    "seed {seed}: out of order"
                );
                assert!(
                    !asked.contains(&part.unit) && codes.iter().all(Option::is_none),
                    "seed {seed}"
                );
                assert!(!*writes || asked.len() == codes.len() && slaves[asked.len()] == part.unit);
                side_by_side += asked.len() - codes.len();
                asked.push(part.unit);
                buses[bus].push_back((number, index, part.clone()));
            }
        }
    }
    assert!(partial > 100 && side_by_side > 100, "{partial}, {side_by_side}");
}

#[test]
fn a_client_that_goes_sends_no_further_part() {
    let (router, write) = (four_registers(), multiple(16, 0, 2, &[0; 4]));
    let mut backlog = Backlog::new();
    for (unit, pdu) in [(9, &write), (1, &write), (9, &write)] {
        push(&router, &mut backlog, (), unit, pdu).unwrap();
    }
    backlog.next_part().unwrap();
    backlog.cancel();
    assert!(backlog.next_part().is_none());
    let ends = Vec::from_iter(backlog.abandon().map(|it| (it.answer.outcome, it.was_forwarded)));
    assert_eq!(
        ends,
        [Outcome::Partial, Outcome::Cancelled, Outcome::Cancelled].map(|it| (it, false))
    );
}

#[test]
fn a_single_write_is_confirmed_with_the_value_that_the_slave_took() {
    let range = |table| (table, "0-9".to_owned(), 1, table, 70);
    let router = router(&[range("holding"), range("coil")]);
    for (function, asked, taken) in [(6, 5000, 100), (5, 0xFF00, 0)] {
        let confirmed = |reply: Vec<u8>| {
            ask(&router, &simple(function, 2, asked), |_| ok(reply.clone())).unwrap().reply.unwrap()
        };
        assert_eq!(confirmed(simple(function, 72, taken)), simple(function, 2, taken));
        // `strict = false` lets through replies that have no value in that place.
        assert_eq!(confirmed(vec![function]), simple(function, 2, asked));
    }
}
