//! The proxy that the variables name for a server.

use ureq::{Proxy, ProxyProtocol};
use url::{Host, Url};

use crate::volume::Variables;

pub(super) fn choose(variables: &Variables, server: &Url) -> Result<Option<Proxy>, String> {
    let names: &[&str] = match server.scheme() {
        "https" => &["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY", "http_proxy", "HTTP_PROXY"],
        _ => &["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"],
    };
    let is_local = match server.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        _ => server.host_str().is_some_and(|host| host == "localhost" || host.ends_with(".localhost")),
    };
    let exceptions = variables.get(&["no_proxy", "NO_PROXY"]).unwrap_or_default().to_ascii_lowercase();
    let is_direct = is_local || exceptions.split([',', ' ']).any(|pattern| covers(pattern, server));
    // The value is not quoted, as it may hold a password.
    let unfit = |_| format!("the proxy is not a URL like http://HOST:PORT; check {}", names[0]);
    let proxy = variables.get(names).filter(|_| !is_direct).map(Proxy::new).transpose().map_err(unfit)?;
    // ureq is built without SOCKS, and panics if it is given such a proxy.
    if proxy.as_ref().is_some_and(|proxy| !matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https)) {
        log::warn!("warning: mendfs cannot use a SOCKS proxy, and connects directly; name an HTTP one in {}", names[0]);
        return Ok(None);
    }
    Ok(proxy)
}

/// A pattern is a host or a domain, with or without a port, or the start of one, as in `10.*`.
fn covers(pattern: &str, server: &Url) -> bool {
    let host = server.host_str().unwrap_or_default();
    let port = format!(":{}", server.port_or_known_default().unwrap_or_default());
    let pattern = pattern.strip_suffix(&port).unwrap_or(pattern);
    match pattern.strip_suffix('*').or(pattern.ends_with('.').then_some(pattern)) {
        Some(start) => host.starts_with(start),
        None => format!(".{host}").ends_with(&format!(".{}", pattern.trim_start_matches(['*', '.']))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_picks_the_proxy_and_no_proxy_makes_exceptions() {
        for (server, no_proxy, expected) in [
            ("https://s3.example", "", Some("secure")),
            ("http://s3.example", "ample,3.example,s3.example:1", Some("plain")),
            ("http://s3.example", "other, example", None),
            ("http://s3.example", "*.example:80", None),
            ("http://10.1.2.3", "10.*", None),
            ("https://s3.example", "*", None),
            ("http://127.0.0.2", "", None),
        ] {
            let variables =
                Variables::of(&[("HTTPS_PROXY", "secure:1"), ("http_proxy", "http://plain"), ("NO_PROXY", no_proxy)]);
            let proxy = choose(&variables, &server.parse().unwrap()).unwrap();
            assert_eq!(proxy.as_ref().map(Proxy::host), expected, "{server} {no_proxy}");
        }
    }

    #[test]
    fn a_socks_proxy_is_passed_over() {
        let variables = Variables::of(&[("ALL_PROXY", "socks5://127.0.0.1:1")]);
        assert!(choose(&variables, &"https://s3.example".parse().unwrap()).unwrap().is_none());
    }
}
