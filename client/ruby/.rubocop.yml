AllCops:
  TargetRubyVersion: 3.1
  NewCops: enable
  SuggestExtensions: false
Style/StringLiterals:
  EnforcedStyle: double_quotes
Style/StringLiteralsInInterpolation:
  EnforcedStyle: double_quotes
# The clients of all languages have the same methods, with the same arguments and the same steps.
Metrics:
  Enabled: false
Naming/MethodParameterName:
  AllowedNames: [id, by]
