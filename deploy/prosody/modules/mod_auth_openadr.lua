-- Logs a client in by its certificate alone, as the user that the Common Name gives (rule 515).

local new_sasl = require "util.sasl".new;
local nodeprep = require "util.encodings".stringprep.nodeprep;

local COMMON_NAME = "2.5.4.3";

local function user_of(session)
	local socket = session.conn:socket();
	local certificate = socket:getpeercertificate();
	if not certificate then
		return nil, "no certificate was presented";
	elseif not socket:getpeerverification() then
		return nil, "its certificate has expired or is not from a trusted authority";
	end
	for _, part in ipairs(certificate:subject()) do
		if part.oid == COMMON_NAME then
			session.openadr_certificate = certificate;
			return nodeprep(part.value), "its Common Name cannot be a user name";
		end
	end
	return nil, "its certificate has no Common Name";
end

local provider = {};

function provider.get_sasl_handler(session)
	return new_sasl(module.host, {
		external = session.secure and function ()
			local user, fault = user_of(session);
			if not user or user == "" then
				module:log("warn", "Refused %s: %s", session.ip, fault);
				return nil, false;
			end
			return user, true;
		end or nil;
	});
end

module:provides("auth", provider);
