//! Keys and server, from the variables, what a store remembers, and the AWS files, in that order.
//!
//! No metadata service is asked and no helper program is run. No message quotes a value.

use std::path::Path;

use rusty_s3::{Bucket, Credentials, UrlStyle};
use url::{Host, Url};

use super::profile::{self, Files, OnlyOne, Profile, endpoint_variable};
use crate::volume::Variables;
use crate::volume::server::Server;

const DEFAULT_REGION: &str = "us-east-1";
const BAD_ENDPOINT: &str = "the endpoint is not a URL like https://HOST:PORT; check AWS_ENDPOINT_URL or endpoint_url";

/// What a store remembers of a bucket.
#[derive(Clone, Debug, Default)]
pub enum Memory {
    #[default]
    None,
    /// The server to use unless a variable names another.
    Default(Server),
    /// The server to use in any case. The variables may be meant for another bucket, so they give only keys.
    Binding(Server),
}

pub(super) struct Settings {
    pub keys: Credentials,
    pub server: Server,
}

impl Settings {
    pub(super) fn find(variables: &Variables, memory: &Memory) -> Result<Self, String> {
        let files = Files::read(variables)?;
        let named = variables.get(&["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]);
        let known = match memory {
            Memory::None => None,
            Memory::Default(known) | Memory::Binding(known) => Some(known),
        };
        // Another user, such as root, may have no profile of that name.
        let remembered = known.and_then(|known| files.profile(Some(known.profile.as_deref()?)).ok());
        let token = variables.get(&["AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN"]);
        let given =
            profile::keys(variables.get(&["AWS_ACCESS_KEY_ID"]), variables.get(&["AWS_SECRET_ACCESS_KEY"]), token)
                .map_err(|OnlyOne| "only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both")?;

        if let Memory::Binding(known) = memory {
            let is_elsewhere =
                endpoint_variable(variables).is_some_and(|url| without_secrets(url).ok() != known.endpoint);
            let keys = match (given, remembered.and_then(|profile| profile.keys().ok())) {
                (Some(_), Some(own)) if is_elsewhere => own,
                (Some(keys), _) | (None, Some(keys)) => keys,
                (None, None) => files.profile(named)?.keys()?,
            };
            let ca_bundle = known.bundle().or(variables.get(&["AWS_CA_BUNDLE"])).map(|path| absolute(variables, path));
            return Ok(Self { keys, server: Server { ca_bundle, ..known.clone() } });
        }

        let profile = remembered.filter(|_| named.is_none()).map_or_else(|| files.profile(named), Ok)?;
        let mut server = Server::find(variables, &profile, named.is_some(), known)?;
        let is_used = server.follows_profile || given.is_none();
        server.profile = named.map(str::to_owned).or(server.profile).or(is_used.then(|| profile.name.to_owned()));
        Ok(Self { keys: given.map_or_else(|| profile.keys(), Ok)?, server })
    }
}

impl Server {
    fn find(
        variables: &Variables,
        profile: &Profile<'_>,
        is_named: bool,
        known: Option<&Self>,
    ) -> Result<Self, String> {
        let flag = |variable: &str, keys: &[&str]| {
            let value = variables.get(&[variable]).or_else(|| keys.iter().find_map(|key| profile.get(key)));
            value.map(|value| value.eq_ignore_ascii_case("true"))
        };
        let is_heeded = flag("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", &["ignore_configured_endpoint_urls"]) != Some(true);
        // A profile overrules the memory if that came from it, or if the user has picked another.
        let is_profile_first = known.is_none_or(|known| match known.profile.as_deref() == Some(profile.name) {
            true => known.follows_profile,
            false => is_named,
        });
        let by_variable = endpoint_variable(variables).filter(|_| is_heeded);
        let by_profile =
            if is_heeded && is_profile_first && by_variable.is_none() { profile.endpoint()? } else { None };
        let endpoint = by_variable.or(by_profile).map(without_secrets).transpose()?;
        let known = known.filter(|known| endpoint.is_none() || endpoint == known.endpoint);
        let endpoint = endpoint.or_else(|| known?.endpoint.clone());

        let known_region = known.map(|known| known.region.as_str());
        let region = variables
            .get(&["AWS_REGION", "AWS_DEFAULT_REGION"])
            .or(known_region.filter(|_| by_profile.is_none()))
            .or(profile.get("region"))
            .or(known_region)
            .unwrap_or(DEFAULT_REGION);
        if !is_word(region) {
            return Err(format!("the region is not a name like {DEFAULT_REGION}; check AWS_REGION or region"));
        }
        let virtual_host = match profile.get("s3.addressing_style").or(profile.get("addressing_style")) {
            Some("virtual") => true,
            Some("path") => false,
            None | Some("auto") => known.map_or(endpoint.is_none(), |known| known.virtual_host),
            Some(_) => return Err("addressing_style is not one of auto, path and virtual; correct it".to_owned()),
        };
        let ca_bundle = variables.get(&["AWS_CA_BUNDLE"]).or(known.and_then(Self::bundle)).or(profile.get("ca_bundle"));
        let dualstack = flag("AWS_USE_DUALSTACK_ENDPOINT", &["s3.use_dualstack_endpoint", "use_dualstack_endpoint"]);
        let fips = flag("AWS_USE_FIPS_ENDPOINT", &["use_fips_endpoint"]);
        Ok(Self {
            endpoint,
            region: region.to_owned(),
            virtual_host,
            fips: fips.unwrap_or(known.is_some_and(|known| known.fips)),
            dualstack: dualstack.unwrap_or(known.is_some_and(|known| known.dualstack)),
            ca_bundle: ca_bundle.map(|path| absolute(variables, path)),
            profile: known.and_then(|known| known.profile.clone()),
            follows_profile: by_profile.is_some() || known.is_some_and(|known| known.follows_profile),
        })
    }

    /// The endpoint, as a message may show it.
    pub fn place(&self) -> &str {
        self.endpoint.as_deref().unwrap_or("Amazon")
    }

    /// The certificates to trust, if they are still there.
    fn bundle(&self) -> Option<&str> {
        self.ca_bundle.as_deref().filter(|path| Path::new(path).is_file())
    }

    pub(super) fn locate(&self, name: &str) -> Result<Bucket, String> {
        let region = &self.region;
        let amazon = format!(
            "https://s3{}{}.{region}.amazonaws.com{}",
            if self.fips { "-fips" } else { "" },
            if self.dualstack { ".dualstack" } else { "" },
            if region.starts_with("cn-") { ".cn" } else { "" }
        );
        let url: Url = self.endpoint.as_deref().unwrap_or(&amazon).parse().map_err(|_| BAD_ENDPOINT)?;
        // A certificate covers a bucket in the host name only if that is one DNS label.
        let fits = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '-') || (c == '.' && url.scheme() == "http");
        let is_virtual = self.virtual_host && name.chars().all(fits) && matches!(url.host(), Some(Host::Domain(_)));
        let style = if is_virtual { UrlStyle::VirtualHost } else { UrlStyle::Path };
        Bucket::new(url, style, name.to_owned(), region.clone()).map_err(|_| BAD_ENDPOINT.to_owned())
    }
}

/// An endpoint in one spelling, and with no user, password or query.
fn without_secrets(endpoint: &str) -> Result<String, &'static str> {
    let url = Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or(BAD_ENDPOINT)?;
    Ok(url.origin().ascii_serialization() + url.path().trim_end_matches('/'))
}

fn absolute(variables: &Variables, path: &str) -> String {
    variables.path(path).to_string_lossy().into_owned()
}

/// Whether `text` is safe in a host name or a message.
pub(super) fn is_word(text: &str) -> bool {
    text.len() <= 64 && text.chars().all(|c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: &str = "aws_access_key_id = K\naws_secret_access_key = S\n";

    fn find(credentials: &str, config: &str, more: &[(&str, &str)], memory: &Memory) -> Result<Settings, String> {
        let home = tempfile::tempdir().unwrap();
        let aws = home.path().join(".aws");
        std::fs::create_dir(&aws).unwrap();
        std::fs::write(aws.join("credentials"), credentials).unwrap();
        std::fs::write(aws.join("config"), config).unwrap();
        Settings::find(&Variables::of(&[&[("HOME", home.path().to_str().unwrap())], more].concat()), memory)
    }

    fn shown(settings: Result<Settings, String>) -> String {
        let Settings { keys, server } = settings.unwrap();
        let token = keys.token().map(|token| format!("+{token}")).unwrap_or_default();
        format!("{}{token} {} {}", keys.key(), server.region, server.locate("b").unwrap().base_url())
    }

    #[test]
    fn variables_win_over_the_files_and_the_profile_picks_a_section() {
        let credentials = format!("[other]\n{}aws_session_token = T==\n[default]\n{KEYS}", KEYS.replace('K', "O"));
        let config = "[profile other]\nregion = here\nendpoint_url = http://c";
        let find = |more: &[(&str, &str)]| find(&credentials, config, more, &Memory::None);
        assert_eq!(shown(find(&[])), "K us-east-1 https://b.s3.us-east-1.amazonaws.com/");
        for variable in ["AWS_PROFILE", "AWS_DEFAULT_PROFILE"] {
            assert_eq!(shown(find(&[(variable, "other")])), "O+T== here http://c/b/");
        }
        let all = [
            ("AWS_PROFILE", "other"),
            ("AWS_DEFAULT_PROFILE", "none"),
            ("AWS_ACCESS_KEY_ID", "E"),
            ("AWS_SECRET_ACCESS_KEY", "F"),
            ("AWS_REGION", "there"),
            ("AWS_ENDPOINT_URL", "http://a"),
            ("AWS_ENDPOINT_URL_S3", "http://b"),
        ];
        assert_eq!(shown(find(&all)), "E there http://b/b/");
        for (variable, value, words) in [
            ("AWS_PROFILE", "none", "no profile"),
            ("AWS_ACCESS_KEY_ID", "E", "set both"),
            ("AWS_REGION", "a.b/", "AWS_REGION"),
            ("AWS_ENDPOINT_URL", "localhost:9", "not a URL"),
        ] {
            assert!(find(&[(variable, value)]).err().unwrap().contains(words), "{variable}");
        }
    }

    #[test]
    fn the_url_follows_the_region_the_style_and_the_name_of_the_bucket() {
        let by_host = "s3 =\n addressing_style = virtual";
        let by_path = "s3 =\n addressing_style = path";
        for (name, config, url) in [
            ("b", String::new(), "https://b.s3.eu-west-1.amazonaws.com/"),
            ("b.c", String::new(), "https://s3.eu-west-1.amazonaws.com/b.c/"),
            ("b", by_path.to_owned(), "https://s3.eu-west-1.amazonaws.com/b/"),
            ("b", "region = cn-north-1".to_owned(), "https://b.s3.cn-north-1.amazonaws.com.cn/"),
            ("b", "use_fips_endpoint = True".to_owned(), "https://b.s3-fips.eu-west-1.amazonaws.com/"),
            ("b", "use_dualstack_endpoint = true".to_owned(), "https://b.s3.dualstack.eu-west-1.amazonaws.com/"),
            ("b", "endpoint_url = http://u:p@localhost:9".to_owned(), "http://localhost:9/b/"),
            ("b", format!("endpoint_url = https://host\n{by_host}"), "https://b.host/"),
            ("b", format!("endpoint_url = http://127.0.0.1\n{by_host}"), "http://127.0.0.1/b/"),
            (
                "b",
                "endpoint_url = http://host\nignore_configured_endpoint_urls = true".to_owned(),
                "https://b.s3.eu-west-1.amazonaws.com/",
            ),
        ] {
            let config = format!("[default]\n{KEYS}region = eu-west-1\n{config}");
            let server = find("", &config, &[], &Memory::None).unwrap().server;
            assert_eq!(server.locate(name).unwrap().base_url().as_str(), url);
            assert!(!serde_json::to_string(&server).unwrap().contains("u:p"));
        }
    }

    #[test]
    fn the_memory_yields_to_a_variable_and_to_the_profile_that_it_came_from() {
        let credentials = format!("[default]\n{KEYS}[own]\n{}", KEYS.replace('K', "O"));
        let config = "[default]\nendpoint_url = http://usual\nregion = usual\n[profile own]\nendpoint_url = http://own";
        let first = |more: &[(&str, &str)]| find(&credentials, config, more, &Memory::None).unwrap().server;
        let later =
            |more: &[(&str, &str)], memory| shown(find(&credentials, &config.replace("//own", "//new"), more, &memory));

        let by_variable = first(&[("AWS_ENDPOINT_URL", "http://a/"), ("AWS_REGION", "r")]);
        assert_eq!(later(&[], Memory::Default(by_variable.clone())), "K r http://a/b/");
        assert_eq!(
            later(&[("AWS_ENDPOINT_URL", "http://z")], Memory::Default(by_variable.clone())),
            "K usual http://z/b/"
        );
        assert_eq!(later(&[("AWS_PROFILE", "own")], Memory::Default(by_variable)), "O us-east-1 http://new/b/");

        let by_profile = first(&[("AWS_PROFILE", "own")]);
        assert_eq!(later(&[], Memory::Default(by_profile.clone())), "O us-east-1 http://new/b/");
        let elsewhere = [("AWS_ENDPOINT_URL", "http://z"), ("AWS_ACCESS_KEY_ID", "E"), ("AWS_SECRET_ACCESS_KEY", "F")];
        assert_eq!(later(&elsewhere, Memory::Binding(by_profile.clone())), "O us-east-1 http://own/b/");
        assert_eq!(later(&elsewhere[1..], Memory::Binding(by_profile)), "E us-east-1 http://own/b/");

        let amazon = find(&credentials, "", &[], &Memory::None).unwrap().server;
        assert_eq!(later(&[], Memory::Default(amazon)), "K us-east-1 https://b.s3.us-east-1.amazonaws.com/");
    }
}
