# Two NAT gateways, one of them behind a backbone link on a channel of its own.
#
#   pc --- home --- relay --- near --- internet
#                     |                   |
#                   tower ===== far ------+
hello: 1s
validity: 10s
options:
  controller: 10.0.0.2

channels:
  - name: access
  - name: backbone
    mtu: 1400

nodes:
  - name: home
    lan: 192.168.1.1/24
  - name: relay
  - name: near
    uplink: {rate: 4mbit, nat: true}
  - name: tower
    radios:
      - channel: access
      - channel: backbone
  - name: far
    kind: legacy
    radios:
      - {channel: backbone, address: 10.1.0.5/32}
    uplink: {rate: 12mbit, nat: true}
  - {name: pc, kind: host, router: home}
  - {name: internet, kind: internet}

links:
  - {a: home, b: relay}
  - {a: relay, b: near, loss: 5%}
  - {a: relay, b: tower}
  - {a: tower, b: far, rate: 20mbit}
