//! Nobody starves on a line with room: `gap`, `rest`, late windows and `queue_timeout`.

use super::ms;
use super::script::{Poller, Script, healthy, only_the_first, poller};
use super::sharing::{MINUTE, reads, writes};
use super::slaves::{read, write};
use crate::config::Priority;
use crate::exchange::Outcome;

#[test]
fn a_slave_with_a_long_gap_is_served_beside_a_light_writer() {
    for priority in [Priority::Normal, Priority::High] {
        let mut script =
            Script::new("baud = 115200\n[slave.slow]\nunit = 2\ngap = \"100ms\"", healthy);
        let mut pollers =
            [Poller { rest: ms(80), priority, ..poller(1, 1, 1, writes) }, poller(2, 2, 1, reads)];
        script.poll(&mut pollers, MINUTE);
        assert!(pollers.iter().all(|poller| poller.longest_wait < ms(250) && poller.served > 250));
        assert!(script.sent.iter().all(|sent| sent.address == 1 || sent.gap >= ms(100)));
    }
}

#[test]
fn reads_do_not_expire_behind_late_windows_but_a_write_does() {
    let mut script = Script::new("", only_the_first);
    let tickets =
        [(2, read(0, 1)), (2, read(1, 1)), (2, read(2, 1)), (1, read(3, 1)), (1, write(0, 1))];
    let tickets = tickets.map(|(unit, request)| script.submit(1, unit, &request));
    let outcomes = tickets.map(|ticket| script.wait(ticket).answer.outcome);
    assert_eq!(
        outcomes,
        [Outcome::Timeout, Outcome::Timeout, Outcome::Timeout, Outcome::Ok, Outcome::Busy]
    );
}

#[test]
fn a_slave_rests_while_others_are_served_and_its_clients_take_turns() {
    let mut script = Script::new("[slave.inverter]\nunit = 1\nrest = \"1s\"", healthy);
    let mut pollers = vec![
        poller(0, 2, 1, reads),
        Poller { priority: Priority::High, ..poller(1, 1, 1, writes) },
    ];
    pollers.extend((2..7).map(|client| poller(client, 1, 1, reads)));
    script.poll(&mut pollers, MINUTE);
    assert!(pollers[0].longest_wait < ms(100));
    let served: Vec<u32> = pollers.iter().map(|poller| poller.served).collect();
    assert!(served[1] >= 25 && served[2..].iter().all(|served| *served >= 5), "{served:?}");
    let own: Vec<_> = script.sent.iter().filter(|sent| sent.address == 1).collect();
    assert!(own.windows(2).all(|pair| pair[1].at >= pair[0].end + ms(1000)));
}

#[test]
fn a_clients_own_deadline_holds_for_a_read_that_waits_for_a_rest() {
    let mut script = Script::new("rest = \"1s\"", healthy);
    script.expect(1, &read(0, 1));
    script.world.patience = Some(ms(300));
    assert_eq!(script.expect_failure(1, &read(0, 1), Outcome::Busy, 6), ms(300));
}
