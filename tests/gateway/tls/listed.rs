//! Certificates that OpenSSL makes and rcgen cannot: of version 1, or with a key that ring lacks.

use std::sync::Arc;

use rcgen::PublicKeyData;
use rustls::ClientConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::*;

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length = match content.len() {
        size @ ..0x80 => vec![size as u8],
        size @ ..0x100 => vec![0x81, size as u8],
        size => vec![0x82, (size >> 8) as u8, size as u8],
    };
    [vec![tag], length, content].concat()
}

/// Its signature is blank, since being listed is what vouches for it.
fn version_1(name: &str, public_key: &[u8]) -> Vec<u8> {
    let name = der(0x30, &[&hex("06 03 550403"), &der(0x0C, &[name.as_bytes()])]);
    let name = der(0x30, &[&der(0x31, &[&name])]);
    let algorithm = hex("30 0A 06 08 2A8648CE3D040302");
    let validity = der(0x30, &[&der(0x17, &[b"200101000000Z"]), &der(0x18, &[b"20900101000000Z"])]);
    let body = der(0x30, &[&hex("02 01 01"), &algorithm, &name, &validity, &name, public_key]);
    der(0x30, &[&body, &algorithm, &der(3, &[&[0; 9]])])
}

fn list(site: &Site, certificate: &[u8]) {
    let digits = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut text = std::fs::read_to_string(site.path("ca.pem")).unwrap();
    text += "-----BEGIN CERTIFICATE-----\n";
    for group in certificate.chunks(3) {
        let bits = (0..3).fold(0, |bits, at| bits << 8 | usize::from(*group.get(at).unwrap_or(&0)));
        let digit = |at| if at > group.len() { b'=' } else { digits[bits >> (18 - 6 * at) & 63] };
        text.extend((0..4).map(digit).map(char::from));
    }
    std::fs::write(site.path("ca.pem"), text + "\n-----END CERTIFICATE-----\n").unwrap();
}

/// Unlike `settings`, this does not look at the certificate.
fn showing(settings: &ClientConfig, certificate: &[u8], key: &KeyPair) -> Arc<ClientConfig> {
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let key = settings.crypto_provider().key_provider.load_private_key(key).unwrap();
    let shown = CertifiedKey::new(vec![certificate.to_vec().into()], key);
    let mut settings = settings.clone();
    settings.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(shown));
    Arc::new(settings)
}

#[test]
fn a_version_1_certificate_admits_the_holder_of_its_key_if_it_is_listed() {
    let (site, _line, ca) = secure_site();
    let kinds =
        [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ED25519];
    let clients = kinds.map(|kind| {
        let [key, other] = [(); 2].map(|()| KeyPair::generate_for(kind).unwrap());
        let certificate = version_1("panel", &key.subject_public_key_info());
        list(&site, &certificate);
        (certificate, key, other)
    });
    let gateway = site.start(LISTENER);
    for version in [&TLS12, &TLS13] {
        let is_served = |certificate: &[u8], key| {
            let settings = showing(&settings(&ca, None, version), certificate, key);
            connect(&gateway, &settings).try_ask(1, &read(0, 1)).is_ok()
        };
        for (certificate, key, other) in &clients {
            assert!(is_served(certificate, key));
            assert!(!is_served(&version_1("panel", &other.subject_public_key_info()), other));
            assert!(!is_served(certificate, other));
        }
    }
    gateway.await_log("X.509 version 1");
}

#[test]
fn a_listed_key_that_cannot_be_verified_is_named_and_harms_no_other() {
    let (site, _line, ca) = secure_site();
    let p521 = hex("30 10 06 07 2A8648CE3D0201 06 05 2B81040023");
    list(&site, &version_1("panel", &der(0x30, &[&p521, &der(3, &[&[0], &[4; 133]])])));
    let gateway = site.start(LISTENER);
    let is_named = |line: &str| line.contains("CN=panel") && line.contains("P-256");
    eventually("the start names it", || gateway.log().lines().any(is_named));
    connect(&gateway, &settings(&ca, Some(issue(&ca, None, 2090)), &TLS13)).expect(1, &read(0, 1));

    // A client that has such a key finds no signature scheme on offer, and shows no certificate.
    assert!(connect(&gateway, &settings(&ca, None, &TLS13)).try_ask(1, &read(0, 1)).is_err());
    eventually("the failure names it", || {
        gateway.log().lines().any(|line| line.contains("handshake failed") && is_named(line))
    });
    assert!(is_named(&site.run("check").exits(0).err));
}
