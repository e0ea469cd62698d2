-- Spreads requests over the primaries of one site. It has no users: the primaries authenticate.

function route(req)
  -- This needs a transaction, so that it can try another primary if the call's own has died.
  if req.in_dialog then return req:relay() end
  if req.method == "OPTIONS" and req.to_server then return req:reply(200) end

  -- Calls to the phone then come back through here, as its NAT or its connection demands.
  if req.method == "REGISTER" then req:add_path() end

  req:distribute("primaries")
  req:allow_relay()
  return req:forward()
end
