# Lets the driver start its executors. Apply it in the namespace that the job runs in.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: midimatch
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: midimatch
rules:
  - apiGroups: [""]
    resources: [pods, services, configmaps, persistentvolumeclaims]
    verbs: [get, list, watch, create, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: midimatch
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: midimatch
subjects:
  - kind: ServiceAccount
    name: midimatch
