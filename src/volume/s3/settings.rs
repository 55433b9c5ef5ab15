//! Keys, region and server, found as the AWS command line finds them.
//!
//! Keys come from the environment or the credentials file and nowhere else: no metadata service is
//! asked and no helper program is run. No message quotes a value.

use std::collections::HashMap;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use rusty_s3::Credentials;

const MAX_FILE_BYTES: u64 = 4 << 20;
const DEFAULT_REGION: &str = "us-east-1";

/// Looks up an environment variable.
pub(super) type Environment = dyn Fn(&str) -> Option<String> + Send + Sync;
type Profile = HashMap<String, String>;

pub(super) struct Settings {
    pub keys: Credentials,
    pub region: String,
    /// `None` is AWS itself.
    pub endpoint: Option<String>,
    pub ca_bundle: Option<PathBuf>,
}

impl Settings {
    pub(super) fn find(environment: &Environment) -> Result<Self, String> {
        let variable = |name: &str| -> Option<String> {
            let value: String = environment(name)?.trim().to_owned();
            (!value.is_empty()).then_some(value)
        };
        let profile: String = variable("AWS_PROFILE").unwrap_or_else(|| "default".to_owned());
        let locate = |name: &str, usual: &str| -> PathBuf {
            let path: String = variable(name).unwrap_or_else(|| format!("~/.aws/{usual}"));
            match (path.strip_prefix("~/"), variable("HOME")) {
                (Some(rest), Some(home)) => Path::new(&home).join(rest),
                _ => PathBuf::from(path),
            }
        };
        let keys: Credentials = match (variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY")) {
            (Some(key), Some(secret)) => credentials(key, secret, variable("AWS_SESSION_TOKEN")),
            (None, None) => keys_from(&locate("AWS_SHARED_CREDENTIALS_FILE", "credentials"), &profile)?,
            _ => {
                return Err("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both".to_owned());
            }
        };
        let config: Profile = read_profile(&locate("AWS_CONFIG_FILE", "config"), &profile)?;
        let setting = |variables: &[&str], key: &str| -> Option<String> {
            variables.iter().find_map(|name| variable(name)).or_else(|| config.get(key).cloned())
        };
        let endpoint: Option<String> = setting(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"], "endpoint_url");
        if endpoint.is_none() && config.contains_key("services") {
            return Err("the profile's `services` section is not read; set AWS_ENDPOINT_URL".to_owned());
        }
        let region: String =
            setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region").unwrap_or_else(|| DEFAULT_REGION.to_owned());
        if !is_word(&region) {
            return Err(format!("the region is not a name like {DEFAULT_REGION}; check AWS_REGION"));
        }
        let ca_bundle: Option<PathBuf> = setting(&["AWS_CA_BUNDLE"], "ca_bundle").map(PathBuf::from);
        Ok(Self { keys, region, endpoint, ca_bundle })
    }
}

/// Whether `text` is safe in a host name or a message.
pub(super) fn is_word(text: &str) -> bool {
    text.len() <= 64 && text.chars().all(|c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
}

pub(super) fn read_small_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn credentials(key: String, secret: String, token: Option<String>) -> Credentials {
    match token {
        Some(token) => Credentials::new_with_token(key, secret, token),
        None => Credentials::new(key, secret),
    }
}

fn keys_from(path: &Path, name: &str) -> Result<Credentials, String> {
    let mut profile: Profile = read_profile(path, name)?;
    match (profile.remove("aws_access_key_id"), profile.remove("aws_secret_access_key")) {
        (Some(key), Some(secret)) => Ok(credentials(key, secret, profile.remove("aws_session_token"))),
        _ => Err(format!(
            "no S3 keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put aws_access_key_id \
             and aws_secret_access_key under [{name}] in {}",
            path.display()
        )),
    }
}

fn read_profile(path: &Path, name: &str) -> Result<Profile, String> {
    match read_small_file(path) {
        Ok(bytes) => Ok(parse_profile(&bytes, name)),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Profile::new()),
        Err(cause) => Err(format!("cannot read {}: {cause}", path.display())),
    }
}

/// The settings under `[name]` or `[profile name]` in an INI file, with keys in lower case.
pub fn parse_profile(file: &[u8], name: &str) -> HashMap<String, String> {
    let mut profile: Profile = Profile::new();
    let mut inside: bool = false;
    for line in decode(file).split(['\n', '\r']).map(without_comment) {
        if let Some(header) = line.strip_prefix('[') {
            let header: &str = header.split(']').next().unwrap_or(header).trim();
            inside = unquoted(header.strip_prefix("profile ").unwrap_or(header)) == name;
        } else if inside
            && let Some((key, value)) = line.split_once(['=', ':'])
            && !unquoted(value).is_empty()
        {
            profile.insert(key.trim().to_ascii_lowercase(), unquoted(value).to_owned());
        }
    }
    profile
}

/// Windows editors and PowerShell write byte order marks, and UTF-16.
fn decode(file: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| -> String {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<u16>>())
    };
    match file {
        [0xFF, 0xFE, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

/// A comment starts a line or follows white space; a secret may hold `#` or `;`.
fn without_comment(line: &str) -> &str {
    let starts = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
    let comment: Option<usize> = line.match_indices(['#', ';']).map(|(at, _)| at).find(starts);
    line[..comment.unwrap_or(line.len())].trim()
}

fn unquoted(text: &str) -> &str {
    let text: &str = text.trim();
    ['"', '\''].into_iter().find_map(|quote: char| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volume::s3::tests::environment;

    const FILE: &str = "[other]\naws_access_key_id = O\naws_secret_access_key = P\naws_session_token = T==\n\n\
        [default]\naws_access_key_id = K\naws_secret_access_key = s/+#=\n";

    #[test]
    fn the_file_reads_the_same_however_it_was_typed_or_saved() {
        let utf16 = format!("\u{feff}{FILE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let typed = [
            FILE.replace('\n', "\r\n"),
            FILE.replace('\n', "\r"),
            FILE.replace('\n', " # a note\n; region = x\n\t"),
            FILE.replace(" = ", ":"),
            FILE.replace("= K", "= \"K\""),
            FILE.replace("aws_access", "AWS_Access"),
            FILE.replace("[default]", "[ profile default ]"),
            format!("\u{feff}{}", FILE.split_once("\n\n").unwrap().1.trim_end()),
        ];
        for file in typed.map(String::into_bytes).into_iter().chain([utf16]) {
            let profile = parse_profile(&file, "default");
            assert_eq!(profile.len(), 2);
            assert_eq!(profile["aws_access_key_id"], "K");
            assert_eq!(profile["aws_secret_access_key"], "s/+#=");
        }
    }

    #[test]
    fn variables_win_over_the_files_and_the_profile_picks_a_section() {
        let home = tempfile::tempdir().unwrap();
        let aws = home.path().join(".aws");
        std::fs::create_dir(&aws).unwrap();
        std::fs::write(aws.join("credentials"), FILE).unwrap();
        std::fs::write(aws.join("config"), "[profile other]\nregion = here\nendpoint_url = http://c").unwrap();
        let find = |more: &[(&str, &str)]| {
            let variables = [&[("HOME", home.path().to_str().unwrap())], more].concat();
            Settings::find(&*environment(&variables)).map(|Settings { keys, region, endpoint, .. }| {
                format!("{} {:?} {region} {endpoint:?}", keys.key(), keys.token())
            })
        };
        assert_eq!(find(&[]).unwrap(), "K None us-east-1 None");
        assert_eq!(find(&[("AWS_PROFILE", "other")]).unwrap(), r#"O Some("T==") here Some("http://c")"#);
        let all = [
            ("AWS_PROFILE", "other"),
            ("AWS_ACCESS_KEY_ID", "E"),
            ("AWS_SECRET_ACCESS_KEY", "F"),
            ("AWS_REGION", "there"),
            ("AWS_ENDPOINT_URL", "http://a"),
            ("AWS_ENDPOINT_URL_S3", "http://b"),
        ];
        assert_eq!(find(&all).unwrap(), r#"E None there Some("http://b")"#);
        assert!(find(&[("AWS_PROFILE", "none")]).unwrap_err().contains("no S3 keys"));
        assert!(find(&[("AWS_ACCESS_KEY_ID", "E")]).unwrap_err().contains("set both"));
        assert!(find(&[("AWS_REGION", "a.b/")]).unwrap_err().contains("AWS_REGION"));
    }
}
