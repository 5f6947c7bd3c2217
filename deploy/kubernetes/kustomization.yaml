apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: sendgate
resources: [policies.yaml, gateway.yaml, valkey.yaml, ingress.yaml, network.yaml]
images:
  - {name: sendgate, newName: registry.example.com/sendgate, newTag: 0.1.0}
