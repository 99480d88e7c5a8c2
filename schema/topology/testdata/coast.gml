# An invented network, with one of everything that real files have.
Creator "Weft's tests"
graph [
  label "Coast"
  multigraph 1
  node [ id 0 label "S&#227;o Paulo" Latitude -23.5 Longitude -46.6 ]
  node [ id 1 label "Zürich" Latitude 47.4 Longitude 8.5 ]
  node [ id 2 label "London" Latitude 51.5 Longitude -0.1 ]
  node [ id 3 label "None" hyperedge 1 ]
  node [ id 10 label "London" Latitude 43.0 Longitude -81.2 ]
  node [ id 9 label "AT&amp;T [#1]" graphics [ x 10 y 20 fill "#FF0000" ] ]
  edge [ source 0 target 1 LinkSpeed "10" LinkSpeedUnits "G" LinkSpeedRaw 10000000000.0 ]
  edge [ source 1 target 2 LinkLabel "OC-48" ]
  edge [ source 2 target 1 LinkLabel "< 10 Gbps" ]
  edge [ source 2 target 2 ]
  edge [ source 2 target 10 LinkSpeed "2.5" LinkSpeedUnits "G" ]
  edge [ source 3 target 10 id "e3" ]
  edge [ source 9 target 3 bandwidth "100 Mbit/s" latency "2 ms" ]
]
