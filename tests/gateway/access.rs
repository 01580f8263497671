//! Who may do what.

use crate::harness::*;
use fastrand::Rng;

#[test]
fn a_stranger_is_turned_away_and_evicts_nobody() {
    let site = Site::new();
    let line = site.plug(healthy);
    let gateway = site.start("[listener.scada]\nmax_clients = 1\nallow = [\"127.0.1.0/24\"]");
    let mut client = Client::connect_from("127.0.1.9", gateway.listeners[0]);
    client.expect(1, &read(0, 1));
    assert!(
        Client::connect_from("127.0.2.1", gateway.listeners[0]).try_ask(1, &write(0, 1)).is_err()
    );
    client.expect(1, &read(0, 1));
    assert_eq!(line.heard().len(), 2);
    assert_eq!(gateway.metric(REJECTIONS, &["not_allowed"]), 1.0);
}

#[test]
fn rules_come_before_the_cache_and_the_audit_log_has_every_write() {
    let site = Site::new();
    let _line = site.plug(healthy);
    let gateway = site.start(
        "cache = \"1h\"\n[log]\naudit = true\n[listener.scada]\nrules = [\"r\"]\n\
         [rule.r]\nclients = [\"127.0.0.2\"]\nfunctions = [\"read\", \"write\"]",
    );
    let (mut granted, mut other) =
        (Client::connect_from("127.0.0.2", gateway.listeners[0]), gateway.client());
    granted.expect(1, &read(0, 1));
    assert_eq!(other.ask(1, &read(0, 1)), [0x83, 1]);
    assert_eq!(other.ask(1, &write(3, 4)), [0x86, 1]);
    granted.expect(1, &write(1, 2));
    assert_eq!(gateway.metric("rtugate_refusals_total", &["rules"]), 2.0);
    gateway.await_log("request=\"06 00 01 00 02\" outcome=\"ok\"");
    let log = gateway.log();
    let audit: Vec<&str> = log.lines().filter(|line| line.contains("outcome=")).collect();
    assert!(
        audit.len() == 2 && audit[0].contains("client=127.0.0.1:") && audit[0].contains("refused"),
        "{log}"
    );
}

/// What the rules mean, worked out item by item and apart from the gateway's code.
#[derive(Debug)]
struct Grant {
    client: Option<u8>,
    unit: Option<u8>,
    word: &'static str,
    offsets: Option<(u32, u32)>,
    broadcast: bool,
}

/// Whether it is written, whether it is a bit, and its offset.
type Item = (bool, bool, u32);

/// The items that a request touches, if it has the standard's shape and names any.
fn items(pdu: &[u8]) -> Option<Vec<Item>> {
    let word = |at: usize| Some(u32::from(*pdu.get(at)?) << 8 | u32::from(*pdu.get(at + 1)?));
    let run = |writes, bits, first: u32, count: u32| {
        (first..first + count).map(move |at| (writes, bits, at))
    };
    let carries = |at: usize, bytes: u32| {
        pdu.get(at) == Some(&(bytes as u8)) && pdu.len() == at + 1 + bytes as usize
    };
    let (first, count) = (word(1)?, word(3)?);
    let items: Vec<Item> = match (pdu[0], pdu.len()) {
        (function @ 1..=4, 5) => run(false, function <= 2, first, count).collect(),
        (5, 5) => run(true, true, first, 1).collect(),
        (6, 5) | (22, 7) => run(true, false, first, 1).collect(),
        (15, _) if carries(5, count.div_ceil(8)) => run(true, true, first, count).collect(),
        (16, _) if carries(5, 2 * count) => run(true, false, first, count).collect(),
        (23, _) if carries(9, 2 * word(7)?) => {
            run(false, false, first, count).chain(run(true, false, word(5)?, word(7)?)).collect()
        }
        _ => return None,
    };
    Some(items)
}

impl Grant {
    fn random(rng: &mut Rng) -> Self {
        let words =
            ["\"read\"", "\"read-bits\"", "\"write\"", "\"write-registers\"", "\"any\"", "23", "6"];
        let first = rng.u32(..10);
        Self {
            client: rng.bool().then(|| rng.u8(1..=2)),
            unit: rng.bool().then(|| rng.choice([0, 1, 2, 11, 99]).unwrap()),
            word: rng.choice(words).unwrap(),
            offsets: (rng.u8(..4) > 0).then(|| (first, first + rng.u32(..10))),
            broadcast: rng.u8(..4) == 0,
        }
    }

    fn toml(&self, index: usize) -> String {
        let lines = [
            Some(format!(
                "[rule.r{index}]\nfunctions = [{}]\nbroadcast = {}",
                self.word, self.broadcast
            )),
            self.client.map(|host| format!("clients = [\"127.0.0.{host}\"]")),
            self.unit.map(|unit| format!("units = [{unit}]")),
            self.offsets.map(|(first, last)| format!("offsets = \"{first}-{last}\"")),
        ];
        lines.into_iter().flatten().map(|line| line + "\n").collect()
    }

    fn covers(&self, (host, unit): (u8, u8), function: u8, item: Option<Item>) -> bool {
        let kind = match (self.word.trim_matches('"'), item) {
            ("any", _) => true,
            (_, None) => false,
            ("read", Some((writes, ..))) => !writes,
            ("read-bits", Some((writes, bit, _))) => !writes && bit,
            ("write", Some((writes, ..))) => writes,
            ("write-registers", Some((writes, bit, _))) => writes && !bit,
            (code, _) => code == function.to_string(),
        };
        let inside = |(first, last)| item.is_some_and(|(_, _, at)| (first..=last).contains(&at));
        kind && self.offsets.is_none_or(inside)
            && self.client.is_none_or(|client| client == host)
            && self.unit.is_none_or(|own| own == unit)
            && (self.broadcast || ![0, 99].contains(&unit))
    }
}

fn random_request(rng: &mut Rng) -> Vec<u8> {
    let function = rng.choice([1, 3, 4, 5, 6, 15, 16, 21, 22, 23, 8, 0x41]).unwrap();
    let (first, count) = (rng.u8(..16), rng.u8(1..5));
    let data = |bytes: u8| std::iter::once(bytes).chain(vec![1; bytes.into()]);
    let mut pdu = vec![function, 0, if function == 8 { 1 } else { first }, 0, count];
    match function {
        15 => pdu.extend(data(1)),
        16 => pdu.extend(data(2 * count)),
        21 => pdu = hex("15 09 06 0001 0000 0001 0001"),
        22 => pdu.extend([0, 0]),
        23 => pdu.extend([0, rng.u8(..16), 0, 2].into_iter().chain(data(4))),
        _ => {}
    }
    if rng.u8(..8) == 0 {
        pdu.extend(rtu(1, &write(50, 1)));
    }
    pdu
}

#[test]
fn exactly_what_the_rules_grant_reaches_the_line() {
    const SITE: &str = "baud = 256000\nstrict = false\nturnaround = \"0ms\"\nbroadcast = \"await-reply\"\n\
        timeout = \"10ms\"\nlate_window = \"0ms\"\nretries = 0\noffline_after = 0\n\
        [slave.twin]\nunit = 11\naddress = 1\n[slave.all]\nunit = 99\naddress = 0\n\
        [listener.scada]\nrules = [\"r0\", \"r1\", \"r2\", \"r3\"]";
    let mut rng = Rng::with_seed(502);
    let site = Site::new();
    let line = site.plug(|address, pdu| at_once(rtu(address, &exception(pdu, 4))));
    let gateway = site.start("baud = 256000");
    let mut clients =
        [1, 2].map(|host| Client::connect_from(&format!("127.0.0.{host}"), gateway.listeners[0]));
    let (mut allowed, mut forbidden) = (Vec::new(), 0);
    for _ in 0..40 {
        let grants: Vec<Grant> = (0..4).map(|_| Grant::random(&mut rng)).collect();
        let tables: String =
            grants.iter().enumerate().map(|(index, grant)| grant.toml(index)).collect();
        site.reload(&gateway, &format!("{SITE}\n{tables}"));
        for _ in 0..100 {
            let (host, pdu) = (rng.u8(1..=2), random_request(&mut rng));
            let (unit, address) = rng.choice([(0, 0), (1, 1), (2, 2), (11, 1), (99, 0)]).unwrap();
            // Each range must lie whole within one rule. Function 23 has a read and a written one.
            let range_granted = |range: &[Item]| {
                let covers = |grant: &Grant| {
                    range.iter().all(|item| grant.covers((host, unit), pdu[0], Some(*item)))
                };
                grants.iter().any(covers)
            };
            let may = match items(&pdu) {
                Some(items) => items.chunk_by(|one, next| one.0 == next.0).all(range_granted),
                None => grants.iter().any(|grant| grant.covers((host, unit), pdu[0], None)),
            };
            let reply = clients[usize::from(host) - 1].ask(unit, &pdu);
            assert_eq!(
                reply == exception(&pdu, 1),
                !may,
                "{reply:?} to {pdu:?} from {host} to {unit} under {grants:?}"
            );
            if !may {
                forbidden += 1;
            } else {
                assert!(
                    matches!(reply[..], [_, 4 | 0x0B]),
                    "{reply:?} to {pdu:?}: it was not sent"
                );
                allowed.extend(rtu(address, &pdu));
            }
        }
    }
    // As a stream, since a busy machine can run two frames together.
    let carried = || line.heard().into_iter().flat_map(|heard| heard.frame).collect::<Vec<u8>>();
    eventually("the line has carried as much", || carried().len() >= allowed.len());
    assert_eq!(carried(), allowed);
    assert!(
        forbidden > 2000 && allowed.len() > 2000,
        "{forbidden} forbidden, {} bytes allowed",
        allowed.len()
    );
}
