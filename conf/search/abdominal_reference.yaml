use: template
