//! The page on which a person lets a device sign in as them.

use askama::Template;

use super::frame::Frame;
use super::signing_in::offers_passkeys;
use super::visit::{Page, Stop, Visit};
use crate::account::devices;
use crate::model::{Code, DeviceRequest, Failure, Organization, text};

#[derive(Template)]
#[template(path = "device.html")]
struct Device<'a> {
    frame: Frame<'a>,
    passkeys: bool,
    typed: String,
    /// Why the code that was typed leads nowhere.
    problem: String,
    asking: Option<Asking>,
}

struct Asking {
    code: String,
    client: String,
    address: String,
    /// Whether the browser has another address than the device.
    is_elsewhere: bool,
    software: String,
    organization: Option<String>,
}

pub fn device(visit: &Visit<'_>) -> Page {
    if visit.config.session.device_clients.is_empty() {
        return Err(Code::NoRoute.into());
    }
    let profile = visit.enrolled()?;
    let typed = visit.parameter("user_code").unwrap_or_default();
    let found = (!typed.is_empty()).then(|| -> Result<DeviceRequest, Failure> {
        let request = devices::look_up(&visit.context, &typed)?;
        devices::check_answerable(&request, &profile.user)?;
        Ok(request)
    });
    let (request, problem) = match found.transpose() {
        Ok(request) => (request, String::new()),
        Err(Failure::Refused(refusal)) => (None, refusal.message.into_owned()),
        Err(fault) => return Err(Stop::Failed(fault)),
    };
    let acts_in = profile.member.as_ref().map(|member| &member.organization_id);
    let organization: Option<Organization> =
        acts_in.map(|id| visit.context.store().view().get(id)).transpose()?.flatten();
    let asking = request.map(|request| Asking {
        code: typed.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_uppercase(),
        is_elsewhere: request.ip_address != visit.request.client.to_string(),
        software: text::safe_line(&request.user_agent).into_owned(),
        client: request.client,
        address: request.ip_address,
        organization: organization.map(|organization| organization.name),
    });
    let (frame, passkeys) = (visit.frame("Sign in a device"), offers_passkeys(visit.config));
    visit.show(&Device { frame, passkeys, typed, problem, asking })
}
