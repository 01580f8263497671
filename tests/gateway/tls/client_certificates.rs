//! `client_certificates`, and the warnings that lead to it.

use rcgen::{BasicConstraints, CertifiedIssuer, ExtendedKeyUsagePurpose, IsCa, KeyUsagePurpose};

use super::*;

const EXPIRY: &str = "rtugate_tls_certificate_expiry_timestamp_seconds";
const KEY: &str = "client_certificates = \"clients.pem\"";

fn list(site: &Site, clients: &[&Authority]) {
    let text: String = clients.iter().map(|client| client.pem()).collect();
    std::fs::write(site.path("clients.pem"), format!("# the panels\n{text}")).unwrap();
}

fn without_client_ca() -> String {
    LISTENER.replace("client_ca = \"ca.pem\"", KEY)
}

#[test]
fn a_listed_certificate_admits_its_holder_alone_with_its_own_role() {
    let (site, _line, ca) = secure_site();
    let (panel, logger) =
        (self_signed("panel", Some("operator"), 2090), self_signed("logger", None, 2090));
    let expired = self_signed("old", None, 2001);
    list(&site, &[&panel, &logger, &expired]);
    for (text, has_ca) in
        [(without_client_ca(), false), (LISTENER.replace("max_clients = 2", KEY), true)]
    {
        let gateway = site.start(&text);
        for version in [&TLS12, &TLS13] {
            let ask = |holder| {
                let settings = settings(&ca, Some(holder), version);
                connect(&gateway, &settings).try_ask(1, &write(0, 1)).ok()
            };
            assert_eq!(ask(holder(&panel)), Some(write(0, 1)));
            assert_eq!(ask(holder(&logger)), Some(vec![0x86, 1]));
            assert_eq!(ask(issue(&logger, Some("operator"), 2090)), None);
            assert_eq!(ask(holder(&self_signed("panel", Some("operator"), 2090))), None);
            assert_eq!(ask(holder(&expired)), None);
            assert_eq!(ask(issue(&ca, None, 2090)).is_some(), has_ca);
        }
        assert_eq!(gateway.metric(EXPIRY, &["client_certificates"]), 978_307_200.0);
        assert_eq!(gateway.metric(EXPIRY, &["client_ca"]) > 0.0, has_ca);
        gateway.await_hint("certificate", "Renew it");
        site.run("check").exits(0).says("CN=old has expired").omits("can issue");
    }
}

#[test]
fn with_the_recipe_a_reload_shuts_out_whoever_is_no_longer_listed_even_the_last() {
    let (site, _line, ca) = secure_site();
    let (panel, logger) = (self_signed("panel", None, 2090), self_signed("logger", None, 2090));
    for version in [&TLS12, &TLS13] {
        list(&site, &[&panel, &logger]);
        let gateway = site.start(security_recipe("Listing clients"));
        site.run("check").exits(0).omits("warning");
        let [lost, kept] = [&panel, &logger].map(|it| settings(&ca, Some(holder(it)), version));
        connect(&gateway, &lost).expect(1, &read(0, 1));
        let (mut resumed, mut staying) = (connect(&gateway, &lost), connect(&gateway, &kept));
        resumed.expect(1, &read(0, 1));
        staying.expect(1, &read(0, 1));
        assert_eq!(resumed.stream.conn.handshake_kind(), Some(HandshakeKind::Resumed));

        list(&site, &[&logger]);
        gateway.reload();
        assert!(resumed.is_closed());
        assert!(connect(&gateway, &lost).try_ask(1, &read(0, 1)).is_err());
        staying.expect(1, &read(0, 1));

        list(&site, &[]);
        gateway.reload();
        assert!(staying.is_closed());
        gateway.await_log("admits nobody");
    }
}

#[test]
fn a_revocation_list_holds_for_a_listed_client() {
    let (site, _line, ca) = secure_site();
    let mut params = params(None, 2090);
    params.serial_number = Some(7u64.into());
    let client = sign(&ca, params);
    std::fs::write(site.path("clients.pem"), client.0.pem()).unwrap();
    let gateway = site.start(&without_client_ca());
    let mut client = connect(&gateway, &settings(&ca, Some(client), &TLS13));
    client.expect(1, &read(0, 1));
    std::fs::write(site.path("crl.pem"), revocation_list(&ca, &[7])).unwrap();
    site.edit("max_clients = 2", "client_crl = \"crl.pem\"");
    gateway.reload();
    assert!(client.is_closed());
}

#[test]
fn mistakes_name_their_cause_and_cure() {
    let (site, _line, _ca) = secure_site();
    let check = |text: &str| {
        site.configure(text);
        site.run("check").exits(2)
    };
    check(&without_client_ca().replace(KEY, "")).says("`client_ca` or `client_certificates`");
    check(&format!("[listener.scada]\n{KEY}")).says("works only with protocol = \"tls\"");
    check(&without_client_ca()).says("clients.pem");
    std::fs::copy(site.path("server.key"), site.path("clients.pem")).unwrap();
    check(&without_client_ca()).says("clients.pem").says("It must be PEM");

    let key = "-----BEGIN PRIVATE KEY-----\nMAA=\n-----END PRIVATE KEY-----\n";
    std::fs::write(site.path("server.key"), key).unwrap();
    check(LISTENER).says("server.key").says("2048, 3072 or 4096").omits("server.pem");
}

#[test]
fn a_client_that_can_issue_and_an_expired_authority_keep_working_with_a_warning() {
    let (site, _line, ca) = secure_site();
    let marked = |until, usages| {
        let mut params = params(None, until);
        params.distinguished_name.push(rcgen::DnType::CommonName, format!("until {until}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params.extended_key_usages = usages;
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    };
    for (listed, words) in [
        (self_signed("logger", None, 2090), "to `client_certificates`"),
        (marked(2090, vec![ExtendedKeyUsagePurpose::ClientAuth]), "to `client_certificates`"),
        (marked(2001, Vec::new()), "CN=until 2001 is an authority that has expired"),
    ] {
        install(&site, &ca, 2090, &[&ca, &listed, &self_signed("panel", Some("viewer"), 2090)]);
        let gateway = site.start(LISTENER);
        gateway.await_log(words);
        assert_eq!(site.run("check").exits(0).says(words).err.matches("warning").count(), 1);
        let issued = settings(&ca, Some(issue(&listed, Some("operator"), 2090)), &TLS13);
        assert_eq!(connect(&gateway, &issued).ask(1, &write(0, 1)), write(0, 1));
    }
}
