nlms: {use: nlms}
rls: {use: rls}
