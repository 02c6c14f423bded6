# pc --- a --- b --- c --- server, with a legacy router in the middle.
# The agents look for a controller on b.
options:
  controller: 10.0.0.2

nodes:
  - {name: a, lan: 192.168.1.1/24}
  - {name: b, kind: legacy}
  - {name: c, lan: 192.168.3.1/24}
  - {name: pc, kind: host, router: a}
  - {name: server, kind: host, router: c}

links:
  - {a: a, b: b}
  - {a: b, b: c}
