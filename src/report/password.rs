//! Passwords in addresses, which no report or message may show.

use std::borrow::Cow;

const HIDDEN: &str = "***";
const SECRET_PARAMETERS: [&str; 5] = ["pass", "pwd", "auth", "token", "secret"];

/// The address with `***` in place of a password before its `@` or among the parameters that follow it.
///
/// ```
/// assert_eq!(ketama::hide_password("memcached://bob:secret@a"), "memcached://bob:***@a");
/// assert_eq!(ketama::hide_password("a:11211"), "a:11211");
/// ```
pub fn hide_password(address: &str) -> Cow<'_, str> {
    let mut shown = Cow::Borrowed(address);
    if let Some(at) = address.rfind('@').filter(|_| !address.starts_with('/')) {
        let word = address[..at].rfind([' ', '\t']).map_or(0, |blank| blank + 1);
        let user = address[word..at].find("://").map(|scheme| word + scheme + "://".len());
        let start = user.unwrap_or(word);
        // A URL with no colon there has a token in place of the user.
        let password = address[start..at].find(':').map(|colon| start + colon + 1).or(user);
        if let Some(password) = password {
            shown.to_mut().replace_range(password..at, HIDDEN);
        }
    }
    if let Some(query) = shown.find(['?', ',', ';']).map(|mark| mark + 1) {
        let parameters = shown[query..].to_ascii_lowercase();
        // After a comma, only a name with a value is a parameter. Anything else is another host.
        let has_parameters = shown.contains(['?', '=']);
        if has_parameters && SECRET_PARAMETERS.iter().any(|name| parameters.contains(name)) {
            shown.to_mut().replace_range(query.., HIDDEN);
        }
    }
    shown
}

/// For a piece of a line that has been split in the wrong place: whether it is a secret parameter.
pub fn is_secret_parameter(piece: &str) -> bool {
    let name = piece.split_once('=').map(|(name, _)| name.to_ascii_lowercase());
    name.is_some_and(|name| {
        !name.contains('?') && SECRET_PARAMETERS.iter().any(|it| name.contains(it))
    })
}
