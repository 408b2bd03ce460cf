"""A utility's OpenADR 3 VTN for tests, written from the specification. It shares no code with the broker."""

import asyncio
import base64
import json
import secrets
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from urllib.parse import parse_qsl, unquote_plus

from aiohttp import web

from tests.oadr3.support.openapi import request_faults

COLLECTIONS = ("programs", "events", "reports", "subscriptions", "vens", "resources")
PUBLIC = ("programs", "events")  # which a VEN reads but cannot write
FILTERS = ("programID", "eventID", "clientName", "venName", "venID", "resourceName")
REQUIRED = {
    "reports": ("eventID", "clientName", "resources"),
    "subscriptions": ("clientName", "objectOperations"),
    "vens": ("venName",),
    "resources": ("resourceName",),
}


@dataclass
class ReceivedRequest:
    method: str
    path: str  # after the base URL
    query: object  # a multidict
    body: object
    client_id: str | None = None
    status: int | None = None  # None until it is answered


@dataclass
class RequestHook:
    method: str
    path: str
    action: object
    after: int
    times: float


def problem(status, detail):
    return web.json_response({"title": detail, "status": status, "detail": detail}, status=status)


class UtilityVtn:
    """Serves one version on loopback: `async with UtilityVtn("3.1") as vtn`.

    On leaving, it fails the test if it received anything that the official OpenAPI file forbids.
    """

    def __init__(self, version, *, page_size=2, token_seconds=3600, now=time.time, ssl_context=None):
        self.version = version
        self.page_size = page_size  # the most that one page holds, whatever limit is asked for
        self.token_seconds = token_seconds
        self.now = now
        self.clients = {"aggregator": "secret"}
        self.objects = {collection: {} for collection in COLLECTIONS}
        self.unlisted = set()  # IDs that lists leave out, and that can still be fetched
        self.requests = []
        self.faults = []
        self.url = None
        self._base = "/openadr3/" + {"3.0.1": "3.0.1", "3.1": "3.1.0"}[version]
        self._ssl_context = ssl_context
        self.tokens = {}
        self._owners = {}
        self._ids = defaultdict(lambda: count(1))
        self._hooks = []
        self._stalls = []
        self._activity = asyncio.Condition()

    async def __aenter__(self):
        app = web.Application(client_max_size=16 * 2**20)
        app.router.add_route("*", self._base + "{path:/.*}", self._handle)
        self._runner = web.AppRunner(app, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self._ssl_context).start()
        scheme = "https" if self._ssl_context else "http"
        self.url = f"{scheme}://127.0.0.1:{self._runner.addresses[0][1]}{self._base}"
        return self

    async def __aexit__(self, error_type, *_):
        for release in self._stalls:
            release.set()
        await self._runner.cleanup()
        assert error_type or not self.faults, self.faults

    @property
    def token_url(self):
        return f"{self.url}/auth/token"

    # What the utility does

    def put(self, collection, body, owner=None):
        """Creates an object, or replaces the one with its ID. It is not checked, so that it may be faulty."""
        object_id = body.get("id") or f"{collection[:-1]}-{next(self._ids[collection])}"
        now = datetime.fromtimestamp(self.now(), UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        created = self.objects[collection].get(object_id, {}).get("createdDateTime", now)
        stored = body | {"id": object_id, "createdDateTime": created, "modificationDateTime": now}
        stored["objectType"] = collection[:-1].upper()
        if owner:
            self._owners[collection, object_id] = owner
            if self.version == "3.1":
                stored["clientID"] = owner
        self.objects[collection][object_id] = stored
        return stored

    def add_program(self, name, **fields):
        return self.put("programs", {"programName": name, **fields})

    def add_event(self, program, start, duration, payload_type, values, units=None, **fields):
        """Adds an event with one interval of `duration`, such as "PT1H", for each value."""
        descriptor = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": payload_type, "units": units}
        event = {
            "programID": program["id"],
            "payloadDescriptors": [descriptor],
            "intervalPeriod": {"start": start if isinstance(start, str) else start.isoformat(), "duration": duration},
            "intervals": [{"id": i, "payloads": [{"type": payload_type, "values": [v]}]} for i, v in enumerate(values)],
        }
        return self.put("events", event | fields)

    def add_ven(self, name, client_id="aggregator", targets=()):
        """Enrols a client, and grants it targets."""
        return self.put("vens", {"venName": name, "targets": self.targets(*targets)}, owner=client_id)

    def change_event(self, event, **fields):
        return self.put("events", self.objects["events"][event["id"]] | fields)

    def delete_event(self, event):
        del self.objects["events"][event["id"]]

    def targets(self, *names, target_type="VEN_NAME"):
        """Returns the names as this version spells targets."""
        return list(names) if self.version == "3.1" or not names else [{"type": target_type, "values": list(names)}]

    def revoke_tokens(self):
        self.tokens.clear()

    # Faults

    def before(self, path, action, *, method="GET", after=0, times=1):
        """Calls `action()` before answering `times` requests for `path`, once `after` of them have passed.

        It may be async, and may return the response. With after=1, it can change a list between two pages.
        """
        self._hooks.append(RequestHook(method, path, action, after, times))

    def fail(self, path, status=500, *, body=None, headers=None, **when):
        """Answers with a problem, or with the bytes of `body`. Takes the options of `before`."""

        def respond():
            response = problem(status, "Failed on purpose")
            if body is not None:
                response.body = body
            response.headers.update(headers or {})
            return response

        self.before(path, respond, **when)

    def recover(self):
        """Ends all faults."""
        self._hooks.clear()

    def stall(self, path, **when):
        """Holds requests until the returned asyncio.Event is set. Takes the options of `before`."""
        release = asyncio.Event()
        self._stalls.append(release)
        self.before(path, release.wait, **when)
        return release

    # What it received

    def received(self, method, path):
        return [request for request in self.requests if (request.method, request.path) == (method, path)]

    @property
    def reports(self):
        return list(self.objects["reports"].values())

    async def wait_for(self, condition, seconds=30):
        """Returns `condition()` once it is true, trying it whenever a request arrives or is answered."""
        async with asyncio.timeout(seconds), self._activity:
            return await self._activity.wait_for(condition)

    # HTTP

    async def _handle(self, http):
        text = await http.text()
        request = ReceivedRequest(http.method, http.match_info["path"], http.query, None)
        try:
            request.body = dict(parse_qsl(text)) if request.path == "/auth/token" else json.loads(text or "null")
        except ValueError:
            request.body = text
        self.requests.append(request)
        await self._notify()
        response = await self._run_hooks(request)
        if response is None:
            response = self._answer(request, http.headers.get("Authorization", ""))
        request.status = response.status
        await self._notify()
        return response

    async def _notify(self):
        async with self._activity:
            self._activity.notify_all()

    async def _run_hooks(self, request):
        for hook in list(self._hooks):
            if (hook.method, hook.path) != (request.method, request.path) or hook.times <= 0:
                continue
            if hook.after > 0:
                hook.after -= 1
                continue
            hook.times -= 1
            result = hook.action()
            if asyncio.iscoroutine(result):
                result = await result
            if isinstance(result, web.Response):
                return result
        return None

    def _answer(self, request, authorization):
        route = (request.method, request.path)
        if route == ("POST", "/auth/token"):
            return self._issue_token(request, authorization)
        if route == ("GET", "/auth/server"):
            return (
                web.json_response({"tokenURL": self.token_url}) if self.version == "3.1" else problem(404, "Not found")
            )

        client_id, expiry = self.tokens.get(authorization.removeprefix("Bearer "), (None, 0))
        if not authorization.startswith("Bearer ") or self.now() >= expiry:
            response = problem(401, "The token is missing, unknown or expired")
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        request.client_id = client_id

        if faults := request_faults(self.version, *route, request.body):
            self.faults += [f"{request.method} {request.path}: {fault}" for fault in faults]
            return problem(400, faults[0])
        if route == ("GET", "/notifiers") and self.version == "3.1":
            return web.json_response({"WEBHOOK": False})
        return self._serve_objects(request)

    def _issue_token(self, request, authorization):
        form = request.body
        if authorization.startswith("Basic "):
            name, _, secret = base64.b64decode(authorization[6:]).decode().partition(":")
            form = form | {"client_id": unquote_plus(name), "client_secret": unquote_plus(secret)}
        if form.get("grant_type") != "client_credentials":
            return web.json_response({"error": "unsupported_grant_type"}, status=400)
        if (form.get("client_id"), form.get("client_secret")) not in self.clients.items():
            return web.json_response({"error": "invalid_client"}, status=400)
        request.client_id = form["client_id"]
        token = secrets.token_urlsafe()
        self.tokens[token] = (request.client_id, self.now() + self.token_seconds)
        return web.json_response({"access_token": token, "token_type": "Bearer", "expires_in": self.token_seconds})

    def _serve_objects(self, request):
        parts = request.path.strip("/").split("/")
        parent = {}
        if self.version == "3.0.1" and parts[0] == "vens" and parts[2:3] == ["resources"]:
            parent, parts = {"venID": parts[1]}, parts[2:]
        collection, *ids = parts
        if collection not in COLLECTIONS or len(ids) > 1:
            return problem(404, "Not found")
        if request.method != "GET" and collection in PUBLIC:
            return problem(403, "Only business logic may write this")
        if not ids:
            serve = {"GET": self._list, "POST": self._write}.get(request.method)
            return serve(request, collection, parent) if serve else problem(405, "Method not allowed")

        stored = self.objects[collection].get(ids[0])
        shown = stored and self._as_seen_by(request.client_id, collection, stored)
        if not shown:
            return problem(404, "Not found")
        if request.method == "PUT":
            return self._write(request, collection, parent, stored)
        if request.method == "DELETE":
            del self.objects[collection][ids[0]]
        return web.json_response(shown)

    def _write(self, request, collection, parent, stored=None):
        body = request.body
        if not isinstance(body, dict) or any(name not in body for name in REQUIRED[collection]):
            return problem(400, f"Expected an object with {', '.join(REQUIRED[collection])}")
        if collection == "reports" and body["eventID"] not in self.objects["events"]:
            return problem(400, "No such event")
        others = [other for other in self.objects[collection].values() if other is not stored]
        if collection == "vens" and any(other["venName"] == body["venName"] for other in others):
            return problem(409, "The name is taken")
        body = body | parent | {"id": stored and stored["id"]}
        if self.version == "3.1" and collection in ("vens", "resources"):
            body["targets"] = stored.get("targets") if stored else None  # a VEN cannot grant itself any
        return web.json_response(self.put(collection, body, request.client_id), status=200 if stored else 201)

    def _list(self, request, collection, parent):
        query = request.query
        skip, limit = query.get("skip", "0"), query.get("limit", "50")
        if not (skip.isdecimal() and limit.isdecimal() and int(limit) <= 50):
            self.faults.append(f"GET {request.path}: skip={skip}, limit={limit}")
            return problem(400, "skip must be 0 or more, and limit 0 to 50")
        wanted = parent | {name: query[name] for name in FILTERS if name in query}
        listed = [
            shown
            for stored in self.objects[collection].values()
            if stored["id"] not in self.unlisted and all(stored.get(name) == value for name, value in wanted.items())
            if (shown := self._as_seen_by(request.client_id, collection, stored))
            and self._matches_targets(query, collection, shown)
        ]
        return web.json_response(listed[int(skip) :][: min(int(limit), self.page_size)])

    def _as_seen_by(self, client_id, collection, stored):
        """Returns the object as the client may see it, or None. 3.0.1 has no privacy."""
        if self.version == "3.0.1":
            return stored
        if collection not in PUBLIC:
            return stored if self._owners.get((collection, stored["id"])) == client_id else None
        if not stored.get("targets"):
            return stored
        granted = [
            target
            for owned in ("vens", "resources")
            for holder in self.objects[owned].values()
            if self._owners.get((owned, holder["id"])) == client_id
            for target in holder.get("targets") or ()
        ]
        targets = [target for target in stored["targets"] if target in granted]
        return stored | {"targets": targets} if targets else None

    def _matches_targets(self, query, collection, shown):
        targets = shown.get("targets") or ()
        if self.version == "3.1":
            asked = query.getall("targets", ())
            # A targeted program or event is listed only for a request that names one of its targets.
            return any(target in asked for target in targets) if asked else not (targets and collection in PUBLIC)
        if "targetType" not in query:
            return True
        asked = query.getall("targetValues", ())
        return any(t["type"] == query["targetType"] and str(value) in asked for t in targets for value in t["values"])
