# Providers must reach the webhooks. Nothing else belongs on the internet.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: sendgate-webhooks
spec:
  tls:
    - {hosts: [hooks.example.com], secretName: sendgate-webhooks-tls}
  rules:
    - host: hooks.example.com
      http:
        paths:
          - path: /_sendgate/webhooks
            pathType: Prefix
            backend:
              service: {name: sendgate-webhooks, port: {name: proxy}}
