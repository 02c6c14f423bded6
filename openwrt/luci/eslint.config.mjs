import js from '@eslint/js';

export default [{
  files: ['files/**/*.js'],
  languageOptions: { ecmaVersion: 2020, sourceType: 'script', parserOptions: { ecmaFeatures: { globalReturn: true } } },
  rules: {
    ...js.configs.recommended.rules,
    'no-undef': 'off', // tsc knows LuCI's globals
    'no-eval': 'error',
    'no-restricted-properties': ['error', ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map(property => ({ property, message: 'Names from the mesh stay text.' }))],
  },
}];
