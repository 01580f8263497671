//! Certificates for a site, and clients that show them.

use std::net::TcpStream;
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer,
    CustomExtension, DnType, IsCa, KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams,
    date_time_ymd,
};
use rustls::pki_types::PrivateKeyDer;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use super::{Client, Gateway, SimulatedLine, Site, healthy};

pub type Authority = CertifiedIssuer<'static, KeyPair>;
pub type Holder = (rcgen::Certificate, KeyPair);

pub const LISTENER: &str = r#"[listener.scada]
protocol = "tls"
certificate = "server.pem"
private_key = "server.key"
client_ca = "ca.pem"
max_clients = 2
rules = ["look", "operate"]
[rule.look]
functions = ["read"]
[rule.operate]
roles = ["operator"]
functions = ["write"]"#;

/// The first configuration under a heading of the security guide.
pub fn security_recipe(heading: &str) -> &'static str {
    let guide = include_str!("../../docs/security.md");
    let (_, section) = guide.split_once(&format!("# {heading}\n")).unwrap();
    section.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0
}

pub fn authority() -> Authority {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

pub fn params(role: Option<&str>, until: i32) -> CertificateParams {
    let mut params = CertificateParams::new(["gateway".to_owned()]).unwrap();
    params.not_after = date_time_ymd(until, 1, 1);
    params.custom_extensions.extend(role.map(|role| {
        let utf8_string = [&[0x0C, role.len() as u8], role.as_bytes()].concat();
        CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 50316, 802, 1], utf8_string)
    }));
    params
}

pub fn issue(by: &Authority, role: Option<&str>, until: i32) -> Holder {
    sign(by, params(role, until))
}

pub fn sign(by: &Authority, params: CertificateParams) -> Holder {
    let key = KeyPair::generate().unwrap();
    (params.signed_by(&key, by).unwrap(), key)
}

/// As `openssl req -x509` makes it, which marks it as a CA's.
pub fn self_signed(name: &str, role: Option<&str>, until: i32) -> Authority {
    let mut params = params(role, until);
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

pub fn holder(own: &Authority) -> Holder {
    (own.as_ref().clone(), KeyPair::from_pem(&own.key().serialize_pem()).unwrap())
}

pub fn revocation_list(by: &Authority, serials: &[u64]) -> String {
    let revoked = |serial: &u64| RevokedCertParams {
        serial_number: (*serial).into(),
        revocation_time: date_time_ymd(2020, 1, 1),
        reason_code: None,
        invalidity_date: None,
    };
    let list = CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, 1),
        next_update: date_time_ymd(2020, 2, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: serials.iter().map(revoked).collect(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    list.signed_by(by).unwrap().pem().unwrap()
}

/// The gateway's own certificate and key.
pub fn install_own(site: &Site, (certificate, key): Holder) {
    std::fs::write(site.path("server.pem"), certificate.pem()).unwrap();
    std::fs::write(site.path("server.key"), key.serialize_pem()).unwrap();
}

/// A site with a healthy line, and one authority for the gateway and its clients.
pub fn secure_site() -> (Site, SimulatedLine, Authority) {
    let (site, ca) = (Site::new(), authority());
    let line = site.plug(healthy);
    install(&site, &ca, 2090, &[&ca]);
    (site, line, ca)
}

pub fn install(site: &Site, servers: &Authority, until: i32, clients: &[&Authority]) {
    install_own(site, issue(servers, None, until));
    std::fs::write(site.path("ca.pem"), clients.iter().map(|ca| ca.pem()).collect::<String>())
        .unwrap();
}

#[allow(deprecated, reason = "ring is the gateway's provider too")]
pub fn settings(
    trusts: &Authority,
    holder: Option<Holder>,
    version: &'static SupportedProtocolVersion,
) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(trusts.der().clone()).unwrap();
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
    Arc::new(match holder {
        Some((certificate, key)) => {
            let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
            builder.with_client_auth_cert(vec![certificate.der().clone()], key).unwrap()
        }
        None => builder.with_no_client_auth(),
    })
}

pub fn connect(
    gateway: &Gateway,
    settings: &Arc<ClientConfig>,
) -> Client<StreamOwned<ClientConnection, TcpStream>> {
    let connection =
        ClientConnection::new(settings.clone(), "gateway".try_into().unwrap()).unwrap();
    Client::over(StreamOwned::new(connection, gateway.client().stream))
}

/// The first message of a handshake.
pub fn hello(settings: &Arc<ClientConfig>) -> Vec<u8> {
    let (name, mut bytes) = ("gateway".try_into().unwrap(), Vec::new());
    ClientConnection::new(settings.clone(), name).unwrap().write_tls(&mut bytes).unwrap();
    bytes
}
