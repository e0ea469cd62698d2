-- Tandem's built-in routing script. Copy it and set routing.script to change it.
-- Validation, retransmissions, CANCEL, loops and NAT are dealt with before it runs.

function route(req)
  -- A request within a call has come by a route that we signed.
  if req.in_dialog then return req:relay() end

  if req.method == "REGISTER" then return req:authenticate() and req:register() end
  if req.method == "OPTIONS" and req.to_server then return req:reply(200) end

  -- Whoever claims to be one of our users must prove it. A trunk is known by its address.
  if req.from_local and not req.trunk and not req:authenticate() then return end

  -- Anyone may call our users. Numbers that are not ours go to a trunk, for those who may call out.
  if req.to_local then
    local found, status = req:lookup()
    if not found and req.may_call_out and not req:exists() then found = req:route_by_prefix() end
    if not found then return req:reply(status) end
  end

  -- Refused with 403 if a stranger asks for anything but our users.
  return req:relay()
end
