# A small town, for a first look at the controller's page (see docs/page.md).
# Ten routers, two of them legacy, with two gateways and a lossy link. The agents look for a controller on tower.
#
#   pc --- home ----- tower ----- mill ----- library --- internet
#           |           |           |                       |
#          farm ----- church --- school ---- station -------+
#                       |
#                     cafe --- laptop         hill hears mill and library
hello: 500ms
options:
  controller: 10.0.0.2

nodes:
  - {name: home, lan: 192.168.1.1/24, radios: [{agent_rate: 20mbit}]}
  - {name: tower, radios: [{agent_rate: 20mbit}]}
  - {name: mill, radios: [{agent_rate: 20mbit}]}
  - {name: library, uplink: {rate: 8mbit, nat: true}}
  - {name: farm, kind: legacy}
  - {name: church, radios: [{agent_rate: 20mbit}]}
  - {name: school, radios: [{agent_rate: 20mbit}]}
  - {name: station, uplink: {rate: 8mbit, nat: true}}
  - {name: cafe, lan: 192.168.9.1/24}
  - {name: hill, kind: legacy}
  - {name: pc, kind: host, router: home}
  - {name: laptop, kind: host, router: cafe}
  - {name: internet, kind: internet}

links:
  - {a: home, b: tower}
  - {a: tower, b: mill}
  - {a: mill, b: library}
  - {a: home, b: farm}
  - {a: farm, b: church}
  - {a: tower, b: church}
  - {a: church, b: school}
  - {a: mill, b: school}
  - {a: school, b: station}
  - {a: church, b: cafe}
  - {a: mill, b: hill}
  - {a: hill, b: library, loss: 30%}
