apiVersion: v2
name: oadr-broker
description: "An OpenADR 2 and 3 aggregator: one VEN to the utility, the VTN to thousands of schools."
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.27.0-0"
