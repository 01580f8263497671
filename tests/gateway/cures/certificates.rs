//! What the hints say about certificates cures their faults.

use std::time::{Duration, SystemTime};

use rcgen::date_time_ymd;
use rustls::version::TLS13;

use crate::harness::certificates::*;
use crate::harness::*;

#[test]
fn a_certificate_that_expires_soon_or_has_expired_is_cured_by_a_new_one_and_a_reload() {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let today = date_time_ymd(1970, 1, 1) + Duration::from_secs(since_1970.as_secs());
    let day = Duration::from_secs(86_400);
    for (until, finding, works) in
        [(today + 10 * day, "expires within 10 days", true), (today - day, "has expired", false)]
    {
        let (site, _line, ca) = secure_site();
        let mut params = params(None, 2090);
        params.not_after = until;
        install_own(&site, sign(&ca, params));
        let gateway = site.start(LISTENER);
        let hint = gateway.await_hint("certificate", "Renew it, and reload");
        assert!(hint["finding"].to_string().contains(finding), "{hint}");
        let client = settings(&ca, Some(issue(&ca, None, 2090)), &TLS13);
        assert_eq!(connect(&gateway, &client).try_ask(1, &read(0, 1)).is_ok(), works);

        install(&site, &ca, 2090, &[&ca]);
        gateway.reload();
        assert_eq!(gateway.hint("certificate", ""), None);
        connect(&gateway, &client).expect(1, &read(0, 1));
    }
}

#[test]
fn a_failed_handshake_is_cured_by_a_certificate_from_client_ca() {
    let (site, _line, ca) = secure_site();
    let gateway = site.start(LISTENER);
    let from = |by| connect(&gateway, &settings(&ca, Some(issue(by, None, 2090)), &TLS13));
    let stranger = authority();
    assert!(from(&stranger).try_ask(1, &read(0, 1)).is_err());
    gateway.await_advice("refused", "a valid certificate from `client_ca`");
    from(&ca).expect(1, &read(0, 1));
    assert_eq!(gateway.metric(REJECTIONS, &[]), 1.0);
}
