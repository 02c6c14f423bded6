routing: speaker
hello: 300ms
validity: 12s
datapath: netdev
options: {controller: 10.0.0.5, hold: 1s}
channels: [{name: main, mtu: 1500}, {name: spare, mtu: 1400}]
nodes:
  - {name: home, lan: 192.168.1.1/24, radios: [{channel: main, agent_rate: 20mbit}]}
  - {name: farm, kind: legacy}
  - {name: mill, kind: legacy}
  - {name: cafe, lan: 192.168.4.1/24, options: {tcam_size: 500}}
  - {name: tower, radios: [{channel: main}, {channel: spare, address: 10.1.0.5/16}]}
  - {name: library, uplink: {rate: 8mbit, nat: true}}
  - {name: station, lan: 192.168.7.1/24, uplink: {nat: true}}
  - {name: hill, kind: legacy, radios: [{channel: spare}]}
  - {name: shed, kind: legacy}
  - {name: pc, kind: host, router: home}
  - {name: phone, kind: host, router: home, address: 192.168.1.77}
  - {name: laptop, kind: host, router: cafe}
  - {name: internet, kind: internet}
links:
  - {a: home, b: farm}
  - {a: farm, b: mill, rate: 6mbit}
  - {a: mill, b: cafe}
  - {a: home, b: tower}
  - {a: tower, b: cafe}
  - {a: tower, b: library}
  - {a: tower, b: station}
  - {a: tower, b: hill, channel: spare, loss: 5%}
  - {a: tower, b: shed}
