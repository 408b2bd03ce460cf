-- What OpenADR asks of an XMPP server: VENs kept apart, their presence shown to the VTN, and service discovery.

local jid = require "util.jid";
local st = require "util.stanza";

local SERVICES = { "EiEvent", "EiOpt", "EiRegisterParty", "EiReport", "OadrPoll" };

local vtn_user = module:get_option_string("openadr_vtn", "vtn");
local vtn = jid.join(vtn_user, module.host);
local users = prosody.hosts[module.host].sessions;

local function refuse(event, reason)
	if event.stanza.attr.type ~= "error" and event.stanza.attr.type ~= "result" then
		event.origin.send(st.error_reply(event.stanza, "auth", "forbidden", reason));
	end
	return true;
end

local function guard(event)
	local session, stanza = event.origin, event.stanza;
	local is_goodbye = stanza.name == "presence" and stanza.attr.type == "unavailable";
	if session.type ~= "c2s" or is_goodbye and jid.bare(stanza.attr.to or vtn) == vtn then
		return;
	end
	-- Rules 516 and 517: a session can outlive its certificate.
	if not session.openadr_certificate:validat(os.time()) then
		refuse(event, "the certificate has expired");
		module:add_timer(0, function () session:close("not-authorized"); end);
		return true;
	end
	-- Rule 515.
	local to_user = jid.node(stanza.attr.to);
	if to_user and to_user ~= session.username and to_user ~= vtn_user and session.username ~= vtn_user then
		return refuse(event, "a VEN may speak only to the VTN");
	end
end

for _, kind in ipairs({ "iq", "message", "presence" }) do
	for _, target in ipairs({ "bare", "full", "host" }) do
		module:hook("pre-" .. kind .. "/" .. target, guard, 1000);
	end
end

-- A VEN need only broadcast its presence, and has no roster to broadcast to (sections 9.3.4.5 and 9.3.4.8).
local function show(ven, to)
	ven.directed = ven.directed or {};
	ven.directed[vtn] = true; -- so that Prosody also tells the VTN when this session ends
	module:send(st.presence({ from = ven.full_jid, to = to }));
end

module:hook("presence/initial", function (event)
	if event.origin.username ~= vtn_user then
		return show(event.origin, vtn);
	end
	for name, user in pairs(users) do
		for _, session in pairs(user.sessions) do
			if name ~= vtn_user and session.presence then
				show(session, event.origin.full_jid);
			end
		end
	end
end);

-- Section 9.3.4.9: a VEN asks the domain where the services are.
module:add_feature("http://openadr.org/openadr2");

module:hook("host-disco-items-node", function (event)
	local _, session = next(users[vtn_user] and users[vtn_user].sessions or {});
	if session and event.node:lower() == "http://openadr.org/openadr2#services" then
		event.exists = true;
		for _, service in ipairs(SERVICES) do
			event.reply:tag("item", { jid = session.full_jid, node = "http://openadr.org/OpenADR2/" .. service }):up();
		end
	end
end);
