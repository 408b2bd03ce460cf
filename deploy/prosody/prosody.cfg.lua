-- Prosody 0.12 as the XMPP server between the broker and its schools. See docs/transports.md.
-- Set the domain here or in the environment: OADR_XMPP_DOMAIN, OADR_XMPP_PORT, OADR_XMPP_VTN and OADR_XMPP_FOLDER.

local domain = ENV_OADR_XMPP_DOMAIN or "xmpp.example"
local folder = ENV_OADR_XMPP_FOLDER or "/etc/prosody"

plugin_paths = { folder .. "/modules" }
modules_enabled = { "tls", "saslauth", "disco", "ping", "openadr" }
modules_disabled = { "s2s", "s2s_auth_certs", "offline" }

c2s_ports = { tonumber(ENV_OADR_XMPP_PORT or "5222") }
c2s_require_encryption = true
c2s_stanza_size_limit = 4 * 1024 * 1024 + 8192 -- the broker's limits.body_bytes, and an envelope
storage = "memory" -- there are no accounts: a certificate is all that a client needs
certificates = folder .. "/certs"

VirtualHost(domain)
	authentication = "openadr"
	openadr_vtn = ENV_OADR_XMPP_VTN or "vtn" -- the user name in downstream.xmpp.jid
	ssl = {
		certificate = folder .. "/certs/xmpp.crt";
		key = folder .. "/certs/xmpp.key";
		cafile = folder .. "/certs/schools-ca.crt";
		capath = false; -- or any public authority could vouch for a school
		verify = { "peer", "client_once" };
		protocol = "tlsv1_2+";
		ciphers = "ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE-ECDSA-AES128-SHA256:AES128-SHA256:@SECLEVEL=2"; -- rules 67, 68
	}
